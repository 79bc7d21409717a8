_target_: lno_lightning.systems.bratu_2d.Bratu2D
symmetry: [reflection, transposition]
parameter_range: [0.0, 7.2]
parameter_name: λ
boundary: null
parameter_scale: null
delays: null
sensors: 33
dt: 0.001
runs: 3000
steps: 4
healing_time: 0.012
ripple: 0.08
margin: 0.04
ceiling: 3.2
noise: 0.0
amplitude: 3.2
length: 1.0
