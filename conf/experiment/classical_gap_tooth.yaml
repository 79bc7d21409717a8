# @package _global_
# python train.py experiment=classical_gap_tooth
# The same teeth with a simulator in each.
defaults:
  - override /operator: simulator
  - override /task: steady_state
system:
  sensors: 821
  dt: 1e-4
  runs: 200
  steps: 1
operator:
  scheme: gap_tooth
task:
  parameter: 1.0
  reference: true
