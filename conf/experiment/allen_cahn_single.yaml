# @package _global_
# python train.py experiment=allen_cahn_single
# Allen-Cahn from data at one parameter value.
defaults:
  - override /system: allen_cahn
  - override /task: steady_state
system:
  parameter_range: [0.22, 0.22]
  runs: 1500
task:
  reference: true
