_target_: lno_lightning.analysis.tasks.Evaluate
fixed_parameters: null
