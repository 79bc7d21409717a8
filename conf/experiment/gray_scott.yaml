# @package _global_
# python train.py experiment=gray_scott
# Where Gray-Scott tips and where it oscillates, in the plane of k and F.
defaults:
  - override /system: gray_scott
  - override /task: two_parameter
