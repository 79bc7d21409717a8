# @package _global_
# python train.py experiment=fitzhugh_nagumo
# The FitzHugh-Nagumo diagram, with the orbits from its Hopf point.
defaults:
  - override /system: fitzhugh_nagumo
task:
  orbits: true
