defaults:
  - _self_
  - system: bratu
  - trainer: default
  - training: closed_form
  - operator: randonet
  - task: auto
  - logger: csv
  - experiment: null
  - override hydra/help: lno
  - override hydra/job_logging: lno

seed: 0
checkpoint: null  # a model.ckpt to analyse, with no refit
resume: null  # a resume.ckpt from which gradient training goes on
outside_classes: true  # false refuses a checkpoint that needs any class but the package's own
page: true  # write report.html; a large sweep may do without
metric: fit/test_mse  # what a job returns to a sweeper
cache_dir: .cache  # for simulated data; null turns the cache off

refine:
  _target_: lno_lightning.training.refinement.Refinement
  rounds: 0
  runs: 1500
  steps: 3
  healing_steps: null
  radius: 0.03

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  job:
    name: lno
