defaults: [parts/common@_here_, parts/shooting@_here_, _self_]
_target_: lno_lightning.analysis.tasks.Bifurcation
parameter_range: null
guess: null
parameter: null  # where the guess holds
orbits: false
continuation:
  _target_: lno_lightning.numerics.continuation.Continuation
  max_step: 0.05
  min_step: 1e-6
  max_turn: 0.3
  max_points: 1000
  max_branches: 40
  imperfection: 5e-3
  starts: 32
  deflation: true
