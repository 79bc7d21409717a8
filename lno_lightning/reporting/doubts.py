"""Each part of the findings that is not trusted, with its likely cause and what would help."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lno_lightning.numerics.trust.coverage import SLACK
from lno_lightning.reporting.scenes.space import Space
from lno_lightning.results import DataSample, Findings
from lno_lightning.results.base.finding import Doubt
from lno_lightning.results.base.wording import at, capital, span
from lno_lightning.results.fit import FitQuality
from lno_lightning.results.labels import spread
from lno_lightning.results.reasons import (
    INTERRUPTED,
    NO_ESTIMATE,
    OUT_OF_TIME,
    OUTSIDE,
    REMEDIES,
    STABILITY,
)

NOISY = 1e-3  # noise from this share of the half-range on is what limits a fit
RESTING = 0.3  # with a smaller share of the pairs moving, the runs are mostly at rest
NEAR = 0.15  # of the data's range of a parameter
ROUNDING = 1e-4  # the same, where the verdict has found it outside

# What to record, for each way in which data falls short. A test follows each of them.
CURES = {
    "parameter_range": "Runs at those values would help.",
    "state_range": "Runs that start at such values would help.",
    "unvisited": "Runs that start there would help.",
    "rare_snapshots": "Runs with snapshots some ten times closer in time would help, from starts "
    "that are well clear of any noise.",
    "few_values": "Runs that start around it, at new values on both sides, would help.",
    "noise": "More runs that start around it, well clear of the noise, would help.",
    "undisturbed": "Runs that start around it, disturbed in many shapes and recorded from the "
    "first step, would help.",
}


def doubts(findings: Findings) -> list[Doubt]:
    """Points and solutions first, then stretches of curves."""
    found = [doubt for part in findings.parts for doubt in part.doubts()]
    return sorted(found, key=lambda doubt: doubt.stretch or bool(doubt.remedy))


def wants_data(doubt: Doubt, fit: Mapping[str, Any]) -> bool:
    """Whether more runs of the same kind could settle it."""
    if doubt.remedy or doubt.data is None or doubt.data.borrowed:
        return False  # runs on two domains cannot be fitted together
    others = *REMEDIES, NO_ESTIMATE, INTERRUPTED, OUT_OF_TIME, doubt.data.doubt
    return doubt.reason not in others and not _too_rare(fit)


def is_noisy(fit: Mapping[str, Any]) -> bool:
    return bool(FitQuality(fit).noises or fit.get("noise", 0.0) >= NOISY)


def _too_rare(fit: Mapping[str, Any]) -> bool:
    """Whether a flow's next snapshot is hard to predict.

    Whatever noise the fit then reports, it cannot tell that from motion too fast for the snapshots.
    """
    return FitQuality(fit).poor and not fit.get("discrete")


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
    if sample is not None and _too_rare(fit):
        cause = "The fit explains little of a step, which leaves answers in doubt."
        return f"{cause} {CURES['rare_snapshots']}"
    if sample is not None and sample.borrowed:
        return (
            f"{opening}: {doubt.reason}. The law was learned on another domain. More runs there "
            "would help, from rough starts and with the patterns of this state."
        )
    if sample is not None:
        kind, fact = shortfall(doubt, sample, fit)
        return f"{opening}: {doubt.reason}. {fact} {CURES[kind]}"
    if doubt.reason == STABILITY:  # with no ensemble, the step's own error is what leaves it open
        return (
            f"{opening}: a multiplier is too near the unit circle to tell its stability. That is "
            "natural next to a special point; elsewhere a shorter or more accurate step would help."
        )
    return f"{opening}: {doubt.reason}."


def shortfall(doubt: Doubt, sample: DataSample, fit: Mapping[str, Any]) -> tuple[str, str]:
    """The first way in which the data falls short there: its key in `CURES`, and the evidence."""
    labels, values = doubt.labels, sample.parameter.reshape(len(sample.state), -1)
    parameters = list(zip(doubt.names, values.T, doubt.parameter.T, strict=True))
    for name, known, wanted in parameters:
        slack = SLACK * np.ptp(known) + 1e-6 * np.abs(known).max()
        if max(known.min() - wanted.min(), wanted.max() - known.max()) > slack:
            had, needed = at(labels, span(known, 3), name), span(wanted, 3)
            return "parameter_range", f"The runs have {had}, and here it is {needed}."
    space = Space(labels, doubt.state[0])
    data = space.known(space.fields(sample.state))
    states = space.known(space.fields(doubt.state[spread(len(doubt.state), 8)]))
    low, high = data.min((0, 2)), data.max((0, 2))
    beyond = np.maximum(low - states.min((0, 2)), states.max((0, 2)) - high)
    beyond /= np.where(high > low, high - low, 1.0)
    if beyond[worst := int(beyond.argmax())] > (ROUNDING if doubt.reason == OUTSIDE else SLACK):
        had, needed = span(data[:, worst], 3), span(states[:, worst], 3)
        fact = f"The runs have {space.names[worst]} = {had}, and here it is {needed}."
        return "state_range", fact
    for name, known, wanted in parameters:
        gaps = np.abs((distinct := np.unique(known)) - np.median(wanted))
        # A slope in the parameter takes two values nearby, unless the doubt is at one of them.
        if np.sum(gaps <= NEAR * np.ptp(known)) < 2 and not np.isin(wanted, distinct).all():
            fact = f"The runs have only {len(distinct)} values of {name}, of which the nearest is"
            return "few_values", f"{fact} {distinct[gaps.argmin()]:.4g}."
    if doubt.reason == OUTSIDE:
        return "unvisited", "No run comes near that state at that parameter."
    if is_noisy(fit):
        return "noise", "Noise hides how states move there."
    if fit.get("moving", 1.0) < RESTING:
        return "undisturbed", f"The runs are at rest for {1 - fit['moving']:.0%} of their time."
    return "undisturbed", "The runs near it do not fix its growth rates well enough."
