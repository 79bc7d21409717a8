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
  max_work: 7e4  # on a periodic domain: the points of patterns × unknowns × fits
