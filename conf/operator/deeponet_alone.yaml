# @package _global_
# Short for operator=deeponet operator.random_features=false, which a sweep over operators needs.
defaults:
  - deeponet
  - _self_
operator:
  random_features: false
