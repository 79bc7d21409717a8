_target_: lno_lightning.systems.bratu.Bratu
symmetry: [reflection]
parameter_range: [0.0, 3.8]
parameter_name: λ
boundary: null
parameter_scale: null
delays: null
sensors: 51
dt: 0.001
runs: 2000
steps: 8
healing_time: 0.008
ripple: 0.1
margin: 0.04
ceiling: 5.0
noise: 0.0
amplitude: 4.6
length: 1.0
