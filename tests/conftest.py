import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from hypothesis import settings
from omegaconf import open_dict

import lno_lightning as lno
from examples.reaction_diffusion import EXAMPLES
from lno_lightning.app.wording import as_override
from lno_lightning.cli import CONF
from lno_lightning.support.wording import speller
from lno_lightning.systems.bratu import Bratu

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_SILENT="true")
settings.register_profile("quick", max_examples=15, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def root():
    return Path(__file__).parent.parent


@pytest.fixture(scope="session")
def small():
    """Overrides for a Bratu job of a second or two."""
    return [
        "system.runs=300",
        "system.steps=4",
        "operator.branch_width=150",
        "operator.bandwidth=2.5",
        "operator.ensemble=3",
    ]


@pytest.fixture(scope="session")
def bratu_data():
    return Bratu(runs=600, steps=4).trajectories(0)


@pytest.fixture(scope="session")
def bratu(bratu_data):
    return lno.fit(bratu_data, lno.RandONet(branch_width=400), symmetry=["reflection"])


@pytest.fixture(scope="session")
def hysteresis_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("données (1)") / "mes séries, v2.npz"
    np.savez(path, **EXAMPLES["hysteresis"].arrays(runs=300, steps=4))
    return path


@pytest.fixture
def job(tmp_path):
    """Run a job in this process, as train.py would; returns its results."""

    def run(*overrides, folder=tmp_path):
        from lno_lightning.app.job import Job

        folder.mkdir(exist_ok=True)
        overrides = [*map(str, overrides), "cache_dir=null"]
        with initialize_config_dir(str(CONF), version_base="1.3"):
            config = compose("config", overrides, return_hydra_config=True)
        config.hydra.runtime.output_dir = str(folder)
        HydraConfig.instance().set_config(config)
        with open_dict(config := config.copy()):
            del config["hydra"]
        token = speller.set(as_override)
        try:
            Job(config, folder, overrides).run()
        finally:
            speller.reset(token)
        return json.loads((folder / "results.json").read_text())

    return run


@pytest.fixture
def train(root, tmp_path):
    """Run train.py in a new process, in an empty folder."""

    def run(*arguments):
        command = [sys.executable, str(root / "train.py"), *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)

    return run
