"""Learn a time-stepper from trajectories and analyse it. See `python train.py --help`."""

from lno_lightning.cli import run

if __name__ == "__main__":
    run()
