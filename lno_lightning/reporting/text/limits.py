"""What the findings leave out: curves that end early, spent budgets, unsupported points."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from lno_lightning.reporting.reading import out_of_time, supported
from lno_lightning.reporting.text.numbers import capital, counted, listed
from lno_lightning.reporting.text.tables import at
from lno_lightning.results import Findings
from lno_lightning.results.reasons import ENDS, ORBIT_ENDS

MOST_PLACES = 4  # named for one reason
_ORBIT_ENDS = ORBIT_ENDS | {
    "homoclinic": "its period grows without bound, toward a homoclinic orbit"
}
_CURVE_ENDS = ENDS | {
    "resonance": "its critical multipliers meet at -1, where one step spans half a period"
}


def limits(findings: Findings) -> Iterator[str]:
    by_reason = defaultdict(list)
    for reason, place in dict.fromkeys(_ends(findings)):
        by_reason[reason].append(place)
    for reason, places in by_reason.items():
        if reason:
            rest = [counted(len(places) - MOST_PLACES, "other end")] * (len(places) > MOST_PLACES)
            yield f"{capital(listed(places[:MOST_PLACES] + rest))}: {reason}."
    if out_of_time(findings):
        yield "The search stopped at `time_limit`, so there may be more to find."
    points: list[Any] = [*findings.orbit_points]
    points += findings.diagram.special_points if findings.diagram else []
    points += findings.two_parameter.points if findings.two_parameter else []
    if count := len(points) - len(supported(points)):
        yield (
            f"Left out: {counted(count, 'special point')} that most of the ensemble lacks, and "
            "that results.json keeps."
        )


def _ends(findings: Findings) -> Iterator[tuple[str | None, str]]:
    """Why and where each curve ends. There is no reason to give where it is complete."""
    if diagram := findings.diagram:
        for index, branch in enumerate(diagram.branches):
            for reason, row in ((branch.start_reason, 0), (branch.stop_reason, -1)):
                yield (
                    ENDS.get(reason),
                    f"branch {index} ends at {at(diagram.labels, f'{branch.parameter[row]:.4g}')}",
                )
    for index, family in enumerate(findings.orbit_branches):
        verb, place = "ends", f"its start, {family.hopf.parameter:.4g}"
        if family.orbits:
            place = at(family.orbits[-1].labels, f"{family.orbits[-1].parameter:.4g}")
        if family.homoclinic is not None:
            verb, place = "seems to end", at(family.orbits[-1].labels, family.homoclinic)
        yield _ORBIT_ENDS.get(family.stop_reason), f"branch {index} of orbits {verb} at {place}"
    if plane := findings.two_parameter:
        for index, curve in enumerate(plane.curves):
            for reason, row in ((curve.start_reason, 0), (curve.stop_reason, -1)):
                yield (
                    _CURVE_ENDS.get(reason),
                    "curve {} ends at ({:.4g}, {:.4g})".format(index, *curve.parameters[row]),
                )
