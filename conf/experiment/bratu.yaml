# @package _global_
# python train.py experiment=bratu
# The Bratu diagram, over the finite-difference reference.
task:
  reference: euler
