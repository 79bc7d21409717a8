"""Putting recorded data into the form in which a time-stepper can be learned from it."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch

from lno_lightning.data.events import cut_at_switches, on_even_times, records_events
from lno_lightning.data.trajectories import Trajectories
from lno_lightning.model.traits import Traits
from lno_lightning.numerics.steppers.scales import by_column
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.randonet.kicked.detection import KICKED, kicks_alone
from lno_lightning.results.base.wording import counted
from lno_lightning.results.reasons import UNVISITED
from lno_lightning.support.errors import require
from lno_lightning.systems.base import System
from lno_lightning.training.angles import angle_fields, cut_open, wrapped_fields
from lno_lightning.training.delays import MOST_DELAYS, find_memory, with_delays
from lno_lightning.training.embedding import find_embedding
from lno_lightning.training.forcing import FORCED, FORCED_CURE, forcing_period
from lno_lightning.training.parameter_scale import best_scale, on_scales
from lno_lightning.training.survey import Survey

HIDDEN = "the recorded state does not determine the next one, even with earlier snapshots"
CURE = (
    "Something that was not recorded drives the runs: a field, a forcing, or a parameter that "
    "differs between them. Record it, or hold it fixed. `System.delays` overrules this test."
)
# Delays rebuild the state only where the runs have been, and a few keep to their attractor.
FEWEST_RUNS = 10
UNFILLED = "several variables are hidden, and so few runs cannot tell how those behave at rest"
UNFILLED_CURE = "Record more of the variables, or many short runs from different starts."


@dataclass(frozen=True)
class Prepared:
    data: Trajectories  # its layout says what was done to it
    notes: list[str] = field(default_factory=list)  # sentences on what was chosen, and why
    traits: Traits = field(default_factory=Traits)
    facts: dict[str, Any] = field(default_factory=dict)  # of the data, on which advice depends
    noisy: bool = False  # it is to be fitted in whole runs
    sensed: bool = True  # it may have sensor noise


def prepare(
    data: Trajectories, system: System, seed: int, whole: bool = False, kicked: bool = False
) -> Prepared:
    """`whole` if the operator can be fitted to the whole runs of a noisy record, and `kicked` if
    it can to a record that has kicks alone."""
    require(
        any((block != data.snapshots[0]).any() for block in data.snapshots.split(64)),
        "Every snapshot is the same, so there is nothing to learn. Check the data.",
    )
    draws, doubt = Draws(data.snapshots, seed, 4), None
    data, notes = _with_angles(data, system)
    if records_events(data):
        data = on_even_times(data)
        notes.append(
            "Each row is an event, so its state was held until the next, and read off every "
            f"{data.layout.dt:g}."
        )
    if len(stretches := cut_at_switches(data)) > len(data):
        data = stretches
        notes.append(f"The parameter is held in steps; each of its {len(data)} stretches is a run.")
    survey = Survey.of(data, MOST_DELAYS, draws)
    facts = _facts(data, survey)
    scales = [_scale(data, system, survey, axis, draws) for axis in range(data.layout.parameters)]
    for axis, scale in enumerate(scales):
        if scale != "linear" and system.parameter_scale is None:
            name = "The parameter" if len(scales) == 1 else f"Parameter {axis}"
            notes.append(
                f"{name} is learned on a {scale} scale, which best predicts values that are held "
                "out. Results are in its own units; `System.parameter_scale` overrules that."
            )
    if set(scales) != {"linear"}:
        data = on_scales(data, scales)
        survey = survey and replace(
            survey, parameter=by_column("forward", scales, survey.parameter)
        )
    stride, delays, embedding = system.stride or 1, system.delays, None
    if kicked and kicks_alone(_timed(data), system, seed):
        data = _timed(data.to_steps_of(stride))
        return Prepared(data, [*notes, KICKED], Traits(), facts, noisy=True, sensed=False)
    free = system.period is None and delays is None and not system.discrete
    if survey and free and (period := forcing_period(data, survey, draws)):
        doubt, facts["cure"] = FORCED, FORCED_CURE.format(period)
        notes.append(f"The runs share a clock, so {FORCED}. {facts['cure']}")
    elif embedding := whole and find_embedding(_timed(data), system, seed):
        stride, delays = embedding.stride, embedding.delays
        notes.append(_noisy_note(stride, delays))
    elif delays is None and survey and (memory := find_memory(survey, draws)):
        delays, share = memory.delays, f"{memory.unexplained:.0%}"
        note = f"The recorded state leaves {share} of a step open, so something is hidden."
        if delays:
            earlier = "The snapshot before joins" if delays == 1 else f"The {delays} before join"
            note += f" {earlier} the state; `System.delays` overrules that."
        notes.append(note)
        if not memory.resolved:
            doubt, facts["cure"] = HIDDEN, CURE
        elif memory.deep and facts["runs"] < FEWEST_RUNS:
            doubt, facts["cure"] = UNFILLED, UNFILLED_CURE
    data = data.to_steps_of(stride)
    if delays:
        data = with_delays(data, delays)
    if data.times is not None:
        notes.append(
            "The times are uneven. Each step's length is learned, and analyses take "
            f"{data.layout.dt:g}."
        )
    unvisited = embedding and embedding.delays > 1 and facts["runs"] < FEWEST_RUNS
    traits = Traits(doubt, UNVISITED if unvisited else None, surplus=bool(embedding and delays))
    return Prepared(_timed(data), notes, traits, facts, bool(embedding))


def _timed(data: Trajectories) -> Trajectories:
    """Where the times are uneven, a step's length is one more parameter."""
    layout = replace(data.layout, timed=True, parameters=data.layout.parameters + 1)
    return data if data.times is None else replace(data, layout=layout)


def _noisy_note(stride: int, delays: int) -> str:
    note = "The record is noisy, so it is fitted in whole runs."
    if stride > 1:
        note += f" A step is {stride} samples, and every sample is used (`System.stride`)."
    if delays:
        earlier = counted(delays, "earlier step")
        note += (
            f" Not every variable was recorded, so the state includes {earlier} (`System.delays`)."
        )
    return note


def _with_angles(data: Trajectories, system: System) -> tuple[Trajectories, list[str]]:
    given, notes = system.angles, []
    if given is None:
        fields = [] if system.discrete else wrapped_fields(data)
    else:
        fields = angle_fields(data, given)
    for place in fields:
        data, (low, high) = cut_open(data, place)
        name = data.layout.field_names[place] if data.layout.field_names else f"Variable {place}"
        why = ", since it jumps by whole turns (`System.angles`)" * (given is None)
        notes.append(f"{name} is an angle{why}. It is given between {low:.4g} and {high:.4g}.")
    return data, notes


def _scale(
    data: Trajectories, system: System, survey: Survey | None, axis: int, draws: Draws
) -> str:
    values = (data.parameter if data.drift is None else data.drift)[:, axis]
    least = float(values[values.isfinite()].min())
    if axis == 0 and system.parameter_range is not None:
        least = min(least, system.parameter_range[0])
    if (given := system.parameter_scale) is None:
        return best_scale(survey, axis, draws) if survey and least > 0 else "linear"
    require(
        least > 0 or axis > 0 or given == "linear",
        f"`System.parameter_scale={given}` needs a positive parameter, but it reaches {least:g}.",
    )
    return given if least > 0 else "linear"


def _facts(data: Trajectories, survey: Survey | None) -> dict[str, Any]:
    values = (data.parameter if data.drift is None else data.drift)[:, 0]
    facts: dict[str, Any] = {
        "runs": len(data if data.origin is None else data.origin.unique()),
        "pairs": int((data.lengths - 1).clamp_min(0).sum()),
        "parameter_values": len(torch.unique(values[values.isfinite()])),
    }
    if survey:
        facts |= {"moving": survey.moving, "sensor_noise": survey.sensor_noise}
        facts |= {"noise": survey.noise} if survey.noise else {}
    return facts
