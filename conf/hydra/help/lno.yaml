defaults: [default]
template: |
  Steady states, stability and bifurcations of a spatial system, from short trajectories.

  Usage: python train.py [-m] [group=choice] [group.setting=value] ...   (installed: lno ...)

  $APP_CONFIG_GROUPS
  Examples
    python train.py                                       Bratu: learn, then draw the diagram
    python train.py system=file system.path=runs.npz      your own data
    python train.py inspect runs.npz                      how a file is read, with no fit
    python train.py system=allen_cahn operator=deeponet
    python train.py checkpoint=RUN/model.ckpt task=steady_state task.parameter=2
    python train.py task=simulate task.parameter=1 task.integrator=projective
    python train.py system=fitzhugh_nagumo task=periodic_orbit task.parameter=0.01
    python train.py system=gray_scott task=two_parameter  fold and Hopf curves
    python train.py refine.rounds=2 task.reference=true   sharpen, and compare with the simulator
    python train.py -m operator.branch_width=100,300,1000 seed=0,1 logger=wandb
    python train.py -m seed=0,1,2,3 hydra/launcher=parallel      or: local, slurm
    python train.py table multirun/DATE/TIME              a sweep's table and convergence figure

  Add --cfg job to print every setting of a command, or --hydra-help for Hydra's own flags.
