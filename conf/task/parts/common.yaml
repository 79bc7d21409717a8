# Settings that every task has.
steps: 1
derivative: auto  # or jvp, finite_difference
reduce: true
matrix_free: false  # true: torch.func.jvp, GMRES and Arnoldi throughout
reference: false  # true, or the name of a scheme: repeat the task on the simulator
fixed_parameters: null
teeth: null
length: null  # of another domain, for a local operator
vary: null  # length: continue in it
time_limit: null  # seconds, after which a search returns what it has; null is 90 on a learned operator
solver:
  _target_: lno_lightning.numerics.problem.Solver
  tolerance: 1e-10
  max_iterations: 30
  restart: 150
  multipliers: 6
  dense_limit: 256
  max_work: 1.5e7
