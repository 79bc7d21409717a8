# @package _global_
# python train.py experiment=allen_cahn
# The Allen-Cahn diagram, over the spectral reference.
defaults:
  - override /system: allen_cahn
task:
  reference: true
