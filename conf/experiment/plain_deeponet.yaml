# @package _global_
# python train.py experiment=plain_deeponet
# The paper's DeepONet: 6 layers of 100, then 300, and Adam at a constant 1e-3.
defaults:
  - override /system: allen_cahn
  - override /operator: deeponet
  - override /task: evaluate
operator:
  branch_width: 100
  trunk_width: 100
  depth: 6
  basis: 300
  embedding: concatenation
  pod: false
  dense: false
  degree: -1
  focus: 0.0
  closing_fit: false
  ensemble: 0
training:
  optimizer: {lr: 1e-3}
  scheduler: null
