"""From a model to its lifetimes: what `task=escape` and `escape_times` share."""

import logging
from collections.abc import Sequence

from torch import Tensor

from lno_lightning.model.kicks import KicksAlong
from lno_lightning.model.model import Model
from lno_lightning.model.options import Analysable, Options
from lno_lightning.numerics.continuation.starting_points import find_diagram
from lno_lightning.numerics.dynamical_system import DynamicalSystem
from lno_lightning.numerics.escape.kicked import Kicked
from lno_lightning.numerics.escape.lifetimes import along_branches
from lno_lightning.numerics.escape.times import EscapeSearch, find_escapes
from lno_lightning.numerics.problem import Solver
from lno_lightning.numerics.steady_states import find_steady_states
from lno_lightning.results import Diagram, Findings, Results
from lno_lightning.support.errors import ConvergenceError, InputError, require
from lno_lightning.support.progress import OutOfTimeError
from lno_lightning.support.wording import spelled

log = logging.getLogger(__name__)

INSTEAD = (
    "`steady_states()` gives the states and their stability. For a step that is random, use "
    "`from_simulator()`."
)


def check_plain(options: Options) -> None:
    require(
        options.steps == 1 and options.length is options.vary is options.teeth is None,
        "The kicks were learned for one step on the data's own domain, so leave out `steps`, "
        "`length`, `vary` and `teeth`.",
    )


def kicks_of(model: Analysable, options: Options) -> KicksAlong:
    """Along the parameter that `options` leaves free."""
    check_plain(options)
    if not isinstance(model, Model) or model.operator.exact:
        raise InputError(f"This step is deterministic, so nothing kicks a state. {INSTEAD}")
    if model.kicks is None:
        raise InputError(_no_kicks(model))
    count = model.layout.parameters - model.layout.timed
    fixed: Sequence[float | None] = options.fixed_parameters or [None]
    usual = [model.bounds(index)[0] for index in range(len(fixed), count)]

    def own(value: float) -> Tensor:
        values = [value if given is None else given for given in (*fixed, *usual)][:count]
        return model.in_own_units(model.coverage.scale.new_tensor(values))

    return KicksAlong(model.kicks, own, model.coverage.bounds.diff(dim=0)[0])


def escapes_of(
    dynamics: DynamicalSystem,
    law: KicksAlong,
    parameter: float | None,
    settings: EscapeSearch,
    solver: Solver | None,
    diagram: Diagram | None = None,
) -> Findings:
    """At `parameter`, or with none along the stable branches. The escapes are its `others`."""
    settings.check(dynamics.scale.numel())
    found: Results = Results()
    findings = Findings(others=found)
    if parameter is None and dynamics.bounds[0] < dynamics.bounds[1]:
        findings.diagram = diagram or find_diagram(dynamics, solver=solver)
        escapes = along_branches(dynamics, law, findings.diagram, settings, solver)
    else:
        states = findings.steady_states = find_steady_states(dynamics, parameter, solver=solver)
        escapes = find_escapes(Kicked(dynamics, law, states[0].parameter), states, settings)
    try:
        for escape in () if findings.interrupted else escapes:
            found.append(escape)
    except OutOfTimeError:
        found.out_of_time = True
        log.warning(spelled("The search stopped at `time_limit`; some lifetimes are missing."))
    except KeyboardInterrupt:
        findings.stopped = True
    if not (found or findings.out_of_time or findings.interrupted):
        raise ConvergenceError(
            "No stable steady state was found, so there is none to escape from. "
            "`bifurcation_diagram()` shows where states are stable, and `parameter` picks a value."
        )
    return findings


def _no_kicks(model: Model) -> str:
    if "process_noise" not in model.fit:
        return (
            "The model holds no kicks, so nothing can carry a state away: the data is clean, or "
            "was fitted by an operator or an earlier release that does not learn them. If the "
            f"runs are kicked, fit them again with `RandONet()`. {INSTEAD}"
        )
    sensed = " Its noise is the sensors', which moves no state." * any(model.fit["sensor_noise"])
    return f"The data shows no kicks, so a stable state lasts for ever.{sensed} {INSTEAD}"
