"""Short jobs in fresh environments: at the lowest allowed versions, and on other Pythons."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
TRAIN = str(ROOT / "train.py")
PATIENCE = 900  # seconds for one step, of which the install is the longest
SMALL = "operator.branch_width=60 operator.bandwidth=2.5 operator.ensemble=3"
DESCENT = "operator=deeponet system.runs=60 task=evaluate trainer.max_epochs=5"
FILES = """
import pathlib, h5py, hdf5plugin, numpy as np, pandas, xarray, lno_lightning as lno
u, x, t = np.random.default_rng(0).random((3, 4, 8)), np.linspace(0, 1, 8), np.arange(4.0)
np.savez("data.npz", u=u, x=x, t=t)
with h5py.File("data.h5", "w") as file:
    file.update(x=x, t=t)
    file.create_dataset("u", data=u, **hdf5plugin.Blosc())
data = xarray.Dataset({"u": (("trajectory", "t", "x"), u)}, {"x": x, "t": t})
data.to_netcdf("data.nc")
data.to_zarr("data.zarr")
table = data.to_dataframe().reset_index()
table.to_parquet("data.parquet")
table.to_csv("data.csv.gz", index=False)
for path in pathlib.Path().glob("data.*"):
    np.testing.assert_allclose(lno.load_trajectories(path).snapshots.flatten(), u.flatten())
"""
JOBS = {
    "diagram": f"system.runs=300 system.steps=4 {SMALL} logger=wandb hydra.run.dir=diagram",
    "checkpoint": "checkpoint=diagram task=steady_state task.parameter=1 task.derivative=jvp",
    "descent": f"{DESCENT} hydra.run.dir=descent",
    "resume": f"{DESCENT} resume=descent",
    "sweep": f"system.runs=60 {SMALL} task=evaluate hydra/launcher=local hydra.sweep.dir=sweep -m",
    "table": "table sweep",
}
CHECKS = {name: [TRAIN, *job.split()] for name, job in JOBS.items()} | {"files": ["-c", FILES]}
WITHOUT_TORCH = {
    "syntax": ["-W", "error", "-m", "compileall", "-q", str(ROOT / "lno_lightning")],
    "help": [TRAIN, "--help"],
    "settings": [TRAIN, "system=file", "system.path=é [1].npz", "--cfg", "job"],
}


def requirements(lowest: bool) -> dict[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = [*project["dependencies"], *project["optional-dependencies"]["launchers"]]
    return {
        re.split(r"[^\w-]", line)[0]: line.replace(">=", "==") if lowest else line for line in lines
    }


def borrow_torch(packages: Path) -> None:
    torch = metadata.distribution("torch")
    for name in {file.parts[0] for file in torch.files or ()} - {".."}:
        (packages / name).symlink_to(str(torch.locate_file(name)))


def check(target: str, own_torch: bool, folder: Path) -> bool:
    lowest = target == "lowest"
    subprocess.run([sys.executable if lowest else target, "-m", "venv", folder], check=True)
    python, wanted, checks = folder / "bin/python", requirements(lowest), CHECKS
    (packages,) = folder.glob("lib/python*/site-packages")
    if not own_torch:
        if packages.parent.name == f"python{sys.version_info.major}.{sys.version_info.minor}":
            borrow_torch(packages)
            wanted["torch"] = f"torch=={metadata.version('torch')}"
            print(f"{target}: with the borrowed {wanted['torch']}")
        else:
            wanted, checks = (
                {name: wanted[name] for name in ("hydra-core", "lazy-loader")},
                WITHOUT_TORCH,
            )
            print(f"{target}: NO JOB IS RUN, since there is no torch to borrow; see --torch")
    # Compiling every module costs more than the few imports do.
    install = ["-m", "pip", "install", "--quiet", "--no-compile", *wanted.values()]
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
        "WANDB_MODE": "offline",
        "WANDB_ERROR_REPORTING": "false",
    }
    passed = True
    for name, arguments in {"install": install, **checks}.items():
        try:
            options: dict[str, Any] = {"capture_output": True, "text": True, "timeout": PATIENCE}
            run = subprocess.run([python, *arguments], cwd=folder, env=environment, **options)
            failure = run.stderr[-2000:] or "It said nothing." if run.returncode else None
        except subprocess.TimeoutExpired:
            failure = f"It had not ended after {PATIENCE} s."
        print(f"{target}: {name} {'FAILED' if failure else 'passed'}", flush=True)
        if failure:
            print(failure)
            passed = False
            if name == "install":
                break
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="+", help="lowest, or a Python's command")
    parser.add_argument("--torch", action="store_true", help="install torch, and do not borrow it")
    options, results = parser.parse_args(), []
    for target in options.targets:
        with tempfile.TemporaryDirectory() as folder:
            results.append(check(target, options.torch, Path(folder)))
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
