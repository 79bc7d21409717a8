# python train.py -m seed=0,1,2,3 hydra/launcher=parallel hydra.launcher.n_jobs=2
defaults: [joblib]
n_jobs: 2
