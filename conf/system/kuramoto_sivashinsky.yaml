# One chaotic run on a ring of this length. Analyses are of a ring of 22, unless task.length is set.
_target_: lno_lightning.systems.kuramoto_sivashinsky.KuramotoSivashinsky
symmetry: [odd_reflection]
parameter_range: [1.0, 1.0]
parameter_name: ν
boundary: null
parameter_scale: null
delays: null
sensors: 512
dt: 0.25
runs: 1
steps: 800
healing_time: 2.0
ripple: 0.1
margin: 0.04
noise: 0.0
length: 100.0
