_target_: lno_lightning.training.modules.ClosedFormModule
_partial_: true
