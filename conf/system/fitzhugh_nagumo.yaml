_target_: lno_lightning.systems.fitzhugh_nagumo.FitzHughNagumo
symmetry: []
parameter_range: [0.005, 0.995]
parameter_name: ε
boundary: null
parameter_scale: null
delays: null
sensors: 41
dt: 0.1
runs: 2500
steps: 16
healing_time: 0.4
ripple: 0.025
margin: 0.008
noise: 0.0
settling_time: 100.0
