_target_: lno_lightning.analysis.tasks.Simulate
parameter: null
initial: null  # a number, a list, or a .npy or .npz file
t_end: null
integrator: direct  # or projective, telescopic
kicks: false  # true: add those that were learned
seed: 0  # of the kicks
reference: auto
derivative: auto
fixed_parameters: null
teeth: null
length: null  # of another domain, for a local operator
projection:
  _target_: lno_lightning.multiscale.integration.Projection
  burst: 5
  jump: null  # null: adaptive
  order: 2
  tolerance: 1e-2
  levels: 2
