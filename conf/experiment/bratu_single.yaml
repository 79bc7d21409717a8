# @package _global_
# python train.py experiment=bratu_single
# Bratu from data at one parameter value.
defaults:
  - override /task: steady_state
system:
  parameter_range: [1.0, 1.0]
  runs: 600
task:
  reference: true
