# @package _global_
# python train.py experiment=deeponet
# Allen-Cahn with our DeepONet.
defaults:
  - override /system: allen_cahn
  - override /operator: deeponet
