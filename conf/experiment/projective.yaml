# @package _global_
# python train.py experiment=projective
# The paper's projective forward Euler: 5 steps, then a jump of 0.015.
defaults:
  - override /task: simulate
task:
  parameter: 1.0
  integrator: projective
  projection: {burst: 5, jump: 0.015, order: 1}
