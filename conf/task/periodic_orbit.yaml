defaults: [parts/common@_here_, parts/shooting@_here_, _self_]
_target_: lno_lightning.analysis.tasks.PeriodicOrbits
parameter: null
guess: null
origin: auto  # or simulation, hopf
