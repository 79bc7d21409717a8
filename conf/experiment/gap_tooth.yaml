# @package _global_
# python train.py experiment=gap_tooth
# The Bratu diagram from a local operator on the paper's teeth.
defaults:
  - override /operator: gap_tooth
operator:
  teeth: 21
  tooth_points: 21
