_target_: lno_lightning.reporting.dashboard.wandb_logger
project: lno_lightning
entity: null
group: ${run_group:}  # the jobs of one sweep share it
name: null
tags: []
offline: null  # null: offline unless there is a key
save_dir: ${hydra:runtime.output_dir}
