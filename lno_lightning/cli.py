"""The command line: `python train.py`, or `lno` once installed."""

import difflib
import logging
import os
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lno_lightning.app import process
from lno_lightning.app.arguments import anchor_paths, quoted
from lno_lightning.app.stopping import Stopped, signals
from lno_lightning.app.wording import as_override
from lno_lightning.support import sources, wording
from lno_lightning.support.errors import InputError, LnoError

_PACKAGE = Path(__file__).resolve().parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def _run_group() -> str:
    """The sweep's folder, or the run's own, by its last two parts: a date and a time."""
    launch = HydraConfig.get()
    folder = Path(launch.runtime.output_dir)
    return "/".join((folder.parent if launch.mode == RunMode.MULTIRUN else folder).parts[-2:])


@hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")
def main(config: DictConfig) -> float | None:
    """Run one job, and return its `metric` for a sweeper to optimise."""
    return _job(config)  # by name, since a launcher pickles this function with its globals


def _job(config: DictConfig) -> float | None:
    launch = HydraConfig.get()
    _prepare(launch.runtime.cwd)
    OmegaConf.register_new_resolver("run_group", _run_group, replace=True)
    try:
        with signals.caught():
            with process.importing():  # takes seconds, which --help and a typo are spared
                process.import_lightning()
                from lno_lightning.app.job import Job
            signals.check()
            if launch.job.chdir:
                anchor_paths(config, Path(launch.runtime.cwd))
            return Job(config, Path(launch.runtime.output_dir), list(launch.overrides.task)).run()
    except Stopped as stopped:
        if int(os.environ.get("LOCAL_RANK", 0)):  # a failure here would get rank zero killed
            return None
        _stop(stopped)
    except Exception as error:
        if (known := _known(error)) is None:
            raise
        if launch.mode == RunMode.RUN:
            _fail(known)
        logging.getLogger(__name__).error("Job %s failed: %s", launch.job.num, known)
        raise known from None  # plain, so that it survives the trip back from a worker


def run() -> None:
    """`main`, with failures that a user can act on printed as one message."""
    arguments = sys.argv[1:]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # so that Hydra passes errors on
    _prepare(str(Path.cwd()))
    try:
        with signals.caught():
            if arguments[:1] == ["table"]:
                _table(arguments[1:])
            elif arguments[:1] == ["inspect"]:
                _inspect(arguments[1:])
            else:
                _launch(arguments)
    except KeyboardInterrupt as error:
        _stop(error if isinstance(error, Stopped) else Stopped())
    except Exception as error:
        if (known := _known(error)) is None:
            raise
        _fail(known)


def _prepare(working_folder: str) -> None:
    """A launcher's workers come here without passing through `run`."""
    process.print_anything()
    wording.speller.set(as_override)
    sources.put_installed_first()
    sources.working_folder.set(working_folder)  # where a user's own `_target_` lives


def _launch(arguments: list[str]) -> None:
    sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    sys.argv[1:] = [quoted(argument, sweep) for argument in arguments]
    launched = any(argument.startswith("hydra/launcher=") for argument in arguments)
    if launched and Path.cwd().resolve() != _PACKAGE.parent:
        os.environ["PYTHONSAFEPATH"] = "1"  # `python -m` would put the working folder first
    with process.lazy_help_allowed():
        main()


def _stop(stopped: Stopped) -> NoReturn:
    print(stopped, file=sys.stderr)
    signals.requeue()
    sys.exit(stopped.exit_code)


def _fail(error: LnoError) -> NoReturn:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(2 if isinstance(error, InputError) else 1)


def _table(arguments: list[str]) -> None:
    from lno_lightning.reporting.sweep import summarise_sweep

    if len(arguments) != 1:
        raise InputError("Give the folder of one sweep, as in: table multirun/2026-01-31/12-00-00")
    summarise_sweep(Path(arguments[0]))


def _inspect(arguments: list[str]) -> None:
    from lno_lightning.data.readers import inspect_data
    from lno_lightning.data.readers.evidence import Request

    prefix, names = "system.", [setting.name for setting in fields(Request) if setting.init]
    words = [word.removeprefix("system.path=") for word in arguments if word != "system=file"]
    given = [word.lstrip("+") for word in words if "=" in word]
    given = [word for word in given if word.startswith(prefix)]
    paths = [word for word in words if word.lstrip("+") not in given]
    parsed = OmegaConf.create()
    for word in given:  # in Hydra's grammar, as a job reads it
        override = OverridesParser.create().parse_override(quoted(word, sweep=False))
        OmegaConf.update(parsed, override.key_or_group.removeprefix(prefix), override.value())
    settings: Any = OmegaConf.to_container(parsed)
    if len(paths) != 1 or paths[0] in ("-h", "--help") or settings.keys() - names:
        raise InputError(
            f"Give one path, and any of {', '.join(prefix + name for name in names)}, as in: "
            "inspect runs.h5 system.dt=0.1"
        )
    print(inspect_data(paths[0], **settings))


def _known(error: BaseException) -> LnoError | None:
    if isinstance(error, LnoError):
        return error
    if isinstance(error, HydraException | OmegaConfBaseException):
        message = str(error).split("\nConfig search path")[0].split("\nTo append")[0].strip()
        return InputError(f"{message}\n{_hint(message, error.__cause__)}")
    if type(error).__module__.startswith("submitit."):
        return LnoError(f"A submitted job did not finish. {error}")
    return None


def _hint(message: str, cause: BaseException | None) -> str:
    if "launcher/joblib" in message or "launcher/submitit" in message:
        return "Launchers are an extra: pip install hydra-joblib-launcher hydra-submitit-launcher"
    if "'system.path'" in message:
        return "Add system=file."
    siblings = getattr(cause, "parent_node", None)
    if isinstance(siblings, DictConfig):
        for name in difflib.get_close_matches(
            str(getattr(cause, "key", "")), list(map(str, siblings)), 1
        ):
            return f"Did you mean {name}?"
    return "See --help for the choices, and --cfg job for every setting."
