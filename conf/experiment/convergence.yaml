# @package _global_
# python train.py -m experiment=convergence
# Errors against branch width; then: python train.py table FOLDER
defaults:
  - override /task: evaluate
operator:
  ensemble: 0
hydra:
  sweeper:
    params:
      operator.branch_width: 10,20,50,100,200,500,1000,2000
