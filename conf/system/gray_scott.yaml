_target_: lno_lightning.systems.gray_scott.GrayScott
symmetry: [reflection]
parameter_range: [0.025, 0.07]  # of k
feed_range: [0.006, 0.09]
parameter_name: [k, F]
boundary: null
parameter_scale: null
delays: null
sensors: 16
dt: 1.0
runs: 3000
steps: 6
healing_time: 2.0
ripple: 0.05
margin: 0.04
noise: 0.0
