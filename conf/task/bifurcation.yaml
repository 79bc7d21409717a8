defaults: [parts/common@_here_, parts/continuation@_here_, parts/shooting@_here_, _self_]
_target_: lno_lightning.analysis.tasks.Bifurcation
parameter_range: null
guess: null
parameter: null  # where the guess holds
orbits: false
