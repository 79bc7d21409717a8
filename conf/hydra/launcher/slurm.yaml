# python train.py -m seed=0,1,2,3 hydra/launcher=slurm hydra.launcher.partition=NAME
defaults: [submitit_slurm]
timeout_min: 120
cpus_per_task: 4
mem_gb: 8
array_parallelism: 16
