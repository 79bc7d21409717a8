shooting:
  _target_: lno_lightning.numerics.orbits.OrbitSearch
  segments: null
  max_steps: 50000
  max_points: 40
  max_step: 0.2
  doublings: 2
