# Any other argument of Lightning's Trainer is added with a plus: +trainer.gradient_clip_val=1
_target_: lightning.pytorch.Trainer
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true  # of gradient training; closed-form fits and analyses are always float64
max_epochs: 150
max_time: null
check_val_every_n_epoch: 5
log_every_n_steps: 100
num_sanity_val_steps: 0
enable_progress_bar: true
enable_model_summary: false
default_root_dir: ${hydra:runtime.output_dir}
