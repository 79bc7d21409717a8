# The SLURM route, tried on this machine: python train.py -m seed=0,1 hydra/launcher=local
defaults: [submitit_local]
timeout_min: 120
