_target_: lno_lightning.systems.allen_cahn.AllenCahn
symmetry: [odd, reflection]
parameter_range: [0.22, 0.7]
parameter_name: ε
boundary: null
parameter_scale: null
delays: null
sensors: 100
dt: 0.01
runs: 3000
steps: 8
healing_time: 0.08
ripple: 0.04
margin: 0.04
noise: 0.0
