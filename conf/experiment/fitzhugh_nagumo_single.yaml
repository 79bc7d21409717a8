# @package _global_
# python train.py experiment=fitzhugh_nagumo_single
# The FitzHugh-Nagumo oscillation from data at one parameter value.
defaults:
  - override /system: fitzhugh_nagumo
  - override /task: periodic_orbit
system:
  parameter_range: [0.008, 0.008]
  runs: 1500
