# @package _global_
defaults:
  - override /training: gradient
operator:
  _target_: lno_lightning.operators.deeponet.DeepONet
  branch_width: 192
  trunk_width: 64
  depth: 3
  basis: 64
  embedding: homotopy  # or concatenation
  pod: true
  dense: true
  degree: 4
  focus: 1.0
  closing_fit: true
  random_features: null  # false uses the network's own features alone; null, only on noisy records
  ensemble: null
trainer:
  max_epochs: null  # 150, or fewer where the closing fit makes more pointless
