# How long each stable state lasts under the data's random kicks.
defaults: [parts/common@_here_, _self_]
_target_: lno_lightning.analysis.tasks.Escapes
parameter: null  # null: along every stable branch
parameter_range: null
search:
  _target_: lno_lightning.numerics.escape.times.EscapeSearch
  method: auto  # or grid, splitting
  values: null  # of the parameter, along the branches
  walkers: 300  # of splitting
  seed: 0
