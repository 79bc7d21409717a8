# @package _global_
# python train.py experiment=patch
# The paper's patch dynamics: 50 gap-tooth steps, then a jump of 0.015.
defaults:
  - override /operator: gap_tooth
  - override /task: simulate
task:
  parameter: 1.0
  integrator: projective
  projection: {burst: 50, jump: 0.015, order: 1}
