# @package _global_
# python train.py -m experiment=operators
# Accuracy against time for RandONet and both DeepONets; then: python train.py table FOLDER
defaults:
  - override /system: allen_cahn
size: 4  # quarters of each operator's default width
widths:
  key: x${size}
  randonet: {x1: 325, x2: 650, x4: 1300}
  deeponet: {x1: 48, x2: 96, x4: 192}
  deeponet_alone: ${.deeponet}
operator:
  branch_width: ${widths.${hydra:runtime.choices.operator}.${widths.key}}
page: false
hydra:
  sweeper:
    params:
      operator: randonet,deeponet,deeponet_alone
      size: 1,2,4
