# @package _global_
# python train.py experiment=plain_randonet
# The paper's RandONet: Gaussian features of the sensors, and a truncated SVD.
operator:
  branch_width: 1500
  pod: false
  embedding: paper
  solver: tsvd
  ridge: 1e-16
  degree: -1
  locality: 0.0
  focus: 0.0
  damping: 0.0
  ensemble: 0
