"""The command line: `python train.py`, or `lno` once installed."""

import difflib
import logging
import os
import sys
from pathlib import Path
from typing import NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lno_lightning.app.wording import as_override
from lno_lightning.support import wording
from lno_lightning.support.errors import InputError, LnoError

_PACKAGE = Path(__file__).resolve().parent
_PATHS = ("system.path", "checkpoint", "resume", "cache_dir", "hydra.run.dir")
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def _run_group() -> str:
    """The sweep's folder, or the run's own, by its last two parts: a date and a time."""
    launch = HydraConfig.get()
    folder = Path(launch.runtime.output_dir)
    return "/".join((folder.parent if launch.mode == RunMode.MULTIRUN else folder).parts[-2:])


@hydra.main(version_base="1.3", config_path=str(CONF), config_name="config")
def main(config: DictConfig) -> float | None:
    """Run one job, and return its `metric` for a sweeper to optimise."""
    from lno_lightning.app.job import Job  # takes seconds, which --help and a typo are spared

    wording.speller.set(as_override)
    launch = HydraConfig.get()
    OmegaConf.register_new_resolver("run_group", _run_group, replace=True)
    if launch.runtime.cwd not in sys.path:  # where a user's own `_target_` lives
        sys.path.append(launch.runtime.cwd)
    try:
        return Job(config, Path(launch.runtime.output_dir), list(launch.overrides.task)).run()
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
    try:
        if arguments[:1] == ["table"]:
            _table(arguments[1:])
        else:
            sweep = bool({"-m", "--multirun"} & set(arguments))
            sys.argv[1:] = [_quoted(argument, sweep) for argument in arguments]
            main()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        if (known := _known(error)) is None:
            raise
        _fail(known)


def _fail(error: LnoError) -> NoReturn:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(2 if isinstance(error, InputError) else 1)


def _table(arguments: list[str]) -> None:
    from lno_lightning.reporting.sweep import summarise_sweep

    if len(arguments) != 1:
        raise InputError("Give the folder of one sweep, as in: table multirun/2026-01-31/12-00-00")
    summarise_sweep(Path(arguments[0]))


def _known(error: BaseException) -> LnoError | None:
    if isinstance(error, LnoError):
        return error
    if isinstance(error, HydraException | OmegaConfBaseException):
        message = str(error).split("\nConfig search path")[0].split("\nTo append")[0].strip()
        return InputError(f"{message}\n{_hint(message, error.__cause__)}")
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


def _quoted(argument: str, sweep: bool) -> str:
    """Hydra's grammar rejects or reinterprets accents, brackets and commas in a bare path."""
    key, equals, value = argument.partition("=")
    if not equals or key.startswith("-") or value.startswith(("[", "{", "'", '"')):
        return argument
    quoted = "{}='{}'".format(key, value.replace("'", r"\'"))
    if key in _PATHS and value != "null" and not sweep:
        return quoted
    try:
        OverridesParser.create().parse_override(argument)
    except HydraException:
        return quoted
    return argument
