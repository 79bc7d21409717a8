_target_: lno_lightning.training.descent.GradientModule
_partial_: true
batch_size: 256
optimizer:
  _target_: torch.optim.Adam
  _partial_: true
  lr: 3e-3
scheduler:  # null keeps the learning rate constant
  _target_: torch.optim.lr_scheduler.OneCycleLR
  _partial_: true
  max_lr: ${training.optimizer.lr}
  pct_start: 0.1
