# @package _global_
# python train.py operator=network operator.module._target_=my.Net +operator.module.width=16
defaults:
  - override /training: gradient
operator:
  _target_: lno_lightning.operators.gradient.Network
  _recursive_: false
  module:
    _target_: null
  degree: 3
  focus: 1.0
  closing_fit: true
  random_features: null  # false uses the network's own features alone; null, only on noisy records
  ensemble: null
trainer:
  max_epochs: null  # 150, or fewer where the closing fit makes more pointless
