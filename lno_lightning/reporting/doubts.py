"""Each part of the findings that is not trusted, with its likely cause and what would help."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lno_lightning.reporting.scenes.space import Space
from lno_lightning.results import DataSample, Findings
from lno_lightning.results.base.finding import Doubt
from lno_lightning.results.base.wording import at, capital, span
from lno_lightning.results.labels import Array, spread
from lno_lightning.results.reasons import (
    INTERRUPTED,
    NO_ESTIMATE,
    OUT_OF_TIME,
    OUTSIDE,
    REMEDIES,
    STABILITY,
    UNRESOLVED,
)

FEW_VALUES = 13  # of a parameter; between so few the fit is mostly its own guess
NOISY = 1e-3  # noise from this share of the half-range on is what limits a fit
RESTING = 0.3  # with a smaller share of the pairs moving, the runs are mostly at rest
NEAR = 0.15  # of the data's range, in the state and in the parameter
THIN = 0.02  # the share of the data's states below which few lie near


def doubts(findings: Findings) -> list[Doubt]:
    """Points and solutions first, then stretches of curves."""
    found = [doubt for part in findings.parts for doubt in part.doubts()]
    return sorted(found, key=lambda doubt: doubt.stretch or bool(doubt.remedy))


def wants_data(doubt: Doubt) -> bool:
    """Whether more runs of the same kind could settle it."""
    if doubt.remedy or doubt.data is None or doubt.data.borrowed:
        return False  # runs on two domains cannot be fitted together
    return doubt.reason not in (*REMEDIES, NO_ESTIMATE, INTERRUPTED, OUT_OF_TIME, doubt.data.doubt)


def explained(findings: Findings, fit: Mapping[str, Any]) -> list[str]:
    """One paragraph for each doubt; one that is the same for all parts is given once."""
    return list(dict.fromkeys(_explained(doubt, fit) for doubt in doubts(findings)))


def _explained(doubt: Doubt, fit: Mapping[str, Any]) -> str:
    sample = doubt.data
    if doubt.reason == INTERRUPTED:
        return "Interrupted: what was found is kept, and unchecked parts are not trusted."
    if doubt.reason == OUT_OF_TIME:
        return "Parts that were not checked within `time_limit` are not trusted."
    if doubt.reason == NO_ESTIMATE and sample is None:
        return (
            "Nothing is marked trusted, since a function has no error estimate. If it is the "
            "system itself, say so with `Function.exact=true`."
        )
    if doubt.reason == NO_ESTIMATE:
        return (
            "Nothing is marked trusted: the operator has no error estimate. Fit again with "
            "`Operator.ensemble=5`."
        )
    if sample is not None and doubt.reason == sample.doubt:
        return f"Nothing is trusted: {doubt.reason}. {fit.get('cure', '')}".rstrip()
    opening = f"{capital(doubt.name)} is not trusted"
    if remedy := REMEDIES.get(doubt.reason, doubt.remedy):
        return f"{opening}: {doubt.reason}. {remedy}"
    if sample is not None and sample.borrowed:
        return (
            f"{opening}: {doubt.reason}. The law was learned on another domain. More runs there "
            "would help, from rough starts and with the patterns of this state."
        )
    if sample is not None:
        return f"{opening}: {doubt.reason}. {_cause(doubt, sample, fit)}"
    if doubt.reason == STABILITY:  # with no ensemble, the step's own error is what leaves it open
        return (
            f"{opening}: a multiplier is too near the unit circle to tell its stability. That is "
            "natural next to a special point; elsewhere a shorter or more accurate step would help."
        )
    return f"{opening}: {doubt.reason}."


def _cause(doubt: Doubt, sample: DataSample, fit: Mapping[str, Any]) -> str:
    """The first of the usual shortcomings that this data has at that place, with its cure."""
    space, values = (
        Space(doubt.labels, doubt.state[0]),
        sample.parameter.reshape(len(sample.state), -1),
    )
    for name, known, wanted in zip(doubt.names, values.T, doubt.parameter.T, strict=True):
        slack = 0.02 * np.ptp(known) + 1e-6 * np.abs(known).max()
        if max(known.min() - wanted.min(), wanted.max() - known.max()) > slack:
            return (
                f"The runs have {at(doubt.labels, span(known, 3), name)}. Runs at "
                f"{at(doubt.labels, span(wanted, 3), name)} would help."
            )
    data = space.known(space.fields(sample.state))
    states = space.known(space.fields(doubt.state[spread(len(doubt.state), 8)]))
    low, high = data.min((0, 2)), data.max((0, 2))
    size = np.where(high > low, high - low, 1.0)
    beyond = np.maximum(low - states.min((0, 2)), states.max((0, 2)) - high) / size
    if beyond[worst := int(beyond.argmax())] > (0 if doubt.reason == OUTSIDE else 0.02):
        name = space.names[worst]
        return (
            f"The runs have {name} = {span(data[:, worst], 3)}, and here it is "
            f"{span(states[:, worst], 3)}. Runs that start at such values would help."
        )
    for name, known, wanted in zip(doubt.names, values.T, doubt.parameter.T, strict=True):
        if 1 < len(distinct := np.unique(known)) <= FEW_VALUES:
            nearest = distinct[np.abs(distinct - wanted.mean()).argmin()]
            return (
                f"The runs have only {len(distinct)} values of {name}, of which the nearest is "
                f"{nearest:.4g}. Runs at new values around it would help, and repeats would not."
            )
    if doubt.reason == OUTSIDE:
        return "No run comes near that state at that parameter. Runs that start there would help."
    if fit.get("moving", 1.0) < RESTING:
        return (
            f"The runs are at rest for {1 - fit['moving']:.0%} of their time. Short runs that "
            "start around it would help, and longer ones would not."
        )
    if fit.get("noise", 0.0) >= NOISY:
        return (
            f"Noise of about {fit['noise']:.1%} of the amplitude hides how states move there. More "
            "runs that start around it would help, and so would a longer step between snapshots."
        )
    if _share_near(doubt, values, data / size[:, None], states / size[:, None]) < THIN:
        return "Few of the runs pass near it. Short runs that start around it would help."
    if doubt.reason == UNRESOLVED:
        return (
            "A rate stays close to zero on one side of it. Runs on both sides, and further from "
            "it, would help."
        )
    return (
        "The runs near it do not fix its growth rates well enough. Runs that start around it, "
        "disturbed in many shapes and recorded from the first step, would help."
    )


def _share_near(doubt: Doubt, values: Array, data: Array, states: Array) -> float:
    """Of the data's states, those near the middle of the doubtful part."""
    middle = states[len(states) // 2]
    gaps = np.sqrt(((data - middle) ** 2).mean((1, 2)))
    offsets = np.abs(values - doubt.parameter[len(doubt.parameter) // 2])
    return float(((gaps < NEAR) & (offsets <= NEAR * np.ptp(values, axis=0) + 1e-12).all(1)).mean())
