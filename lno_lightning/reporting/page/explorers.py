"""Scenes and solutions as the page's script takes them, within a budget of bytes."""

import base64
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lno_lightning.reporting.scenes.space import Cut, Space
from lno_lightning.results.base.scene import Mark, Portrait, Scene
from lno_lightning.results.base.wording import brief, per_time
from lno_lightning.results.labels import Array, spread

Stop = tuple[Portrait, Array]  # a solution that the slider stops at, and its heights in the scene

MISSING = 65535  # among a field's values as 16-bit integers
MOST_STOPS, ENOUGH_STOPS, MOST_BUTTONS = 1000, 120, 40
MOST_FIELDS, MOST_VARIABLES, MOST_RATES = 8, 40, 24
NUMBER_BYTES = 12  # of one number in JSON
DIGITS, FINE = 6, 9  # of most numbers, and of those whose differences matter
FOR_SCENE = 0.2  # the share of the budget that the curves may take


@dataclass(frozen=True)
class Resolution:
    line: int = 400  # points of a curve
    image: int = 96  # along each side
    times: int = 200  # of a motion; images get a quarter as many

    def coarsened(self, factor: int) -> "Resolution":
        return Resolution(self.line // factor, self.image // factor, self.times // factor)


COARSENINGS = 1, 2, 4


def explorer(stops: Sequence[Stop], scene: Scene | None, budget: float) -> dict[str, Any]:
    """Grids are coarsened first. If that is not enough, only some of the stops are kept."""
    labels = stops[0][0].labels
    space = Space(labels, stops[0][0].frames[0])
    drawn = None if scene is None else _scene(scene, int(FOR_SCENE * budget / NUMBER_BYTES))
    for factor in COARSENINGS:
        packer = _Packer(space, Resolution().coarsened(factor))
        sample = [packer.stop(stops[row], True) for row in spread(len(stops), MOST_FIELDS)]
        room = int((1 - FOR_SCENE) * budget * len(sample) / len(json.dumps(sample)))
        if room >= min(len(stops), ENOUGH_STOPS):
            break
    named = [row for row, (stop, _) in enumerate(stops) if stop.name]
    named = named[: min(MOST_BUTTONS, room // 2 + 1)]
    rows = sorted({*named, *spread(len(stops), max(min(room, MOST_STOPS), 1)).tolist()})
    return {
        "scene": drawn,
        "fields": space.titles[: packer.count],
        "cuts": [
            {"axes": list(map(_numbers, cut.coordinates)), "names": cut.names, "title": cut.title}
            for cut in packer.cuts
        ],
        "time": space.time,
        "rate": per_time("growth rate", labels),
        "frequency": per_time("angular frequency", labels),
        "least": space.flat(),
        "stops": [packer.stop(stops[row], row in named) for row in rows],
        "omitted": len(stops) - len(rows),
    }


class _Packer:
    def __init__(self, space: Space, most: Resolution) -> None:
        flat = space.dimensions < 2
        self.space, self.times = space, most.times if flat else most.times // 4
        self.cuts = [cut.coarsened(most.line if flat else most.image) for cut in space.cuts]
        self.count = min(space.count, MOST_FIELDS if self.cuts else MOST_VARIABLES)
        index = [cut.index.ravel() for cut in self.cuts] or [np.zeros(1, int)]
        self.all = Cut(np.concatenate(index), (), ())

    def stop(self, pair: Stop, named: bool) -> dict[str, Any]:
        stop, heights = pair
        entry: dict[str, Any] = {"caption": stop.caption, "doubt": stop.doubt, "speed": stop.speed}
        entry |= {"name": stop.name * named, "x": float(stop.place[0]), "judged": stop.judged}
        entry["y"] = list(map(_numbers, heights))
        if stop.t is None:
            entry["state"] = self.packed(stop.state)
        else:
            rows = spread(len(stop.t), self.times)
            entry |= {"t": _numbers(stop.t[rows]), "state": self.packed(stop.state[rows])}
        if stop.band is not None and not np.isinf(stop.band).any():
            entry["band"] = self.packed(stop.band)
        if stop.mode is not None and (size := np.nanmax(np.abs(stop.mode))) > 0:
            # Its sign is free; the first large value sets it, so that it does not flicker.
            large = stop.mode[np.abs(stop.mode) >= size / 2]
            entry["mode"] = self.packed(stop.mode * np.sign(large[0]) / size)
        if stop.spectrum is not None and len(stop.spectrum):
            values = stop.spectrum[:MOST_RATES]
            entry |= {"real": _numbers(values.real), "imaginary": _numbers(values.imag)}
            error = None if stop.errors is None else stop.errors[0]
            entry["leading"] = brief(stop.spectrum[0].real, error)
        if stop.errors is not None:
            entry["errors"] = _numbers(stop.errors[:MOST_RATES], 2)
        return entry

    def packed(self, states: Array) -> dict[str, Any]:
        """(fields, times, points) as 16-bit steps between each field's least and greatest value."""
        values = self.all.of(self.space.fields(states)[:, : self.count]).swapaxes(0, 1)
        known = np.isfinite(values)
        low = values.min((1, 2), where=known, initial=np.inf)[:, None, None]
        high = values.max((1, 2), where=known, initial=-np.inf)[:, None, None]
        with np.errstate(invalid="ignore"):
            shares = (values - low) / np.where(high > low, high - low, 1.0)
        steps = np.where(known, (shares * (MISSING - 1)).round(), MISSING).astype("<u2")
        text = base64.b64encode(steps.tobytes()).decode()
        return {
            "low": _numbers(low.ravel(), FINE),
            "high": _numbers(high.ravel(), FINE),
            "steps": text,
        }


def _scene(scene: Scene, numbers: int) -> dict[str, Any]:
    """Marks of one look become one trace, since a page slows down with their number."""
    groups: dict[tuple[Any, ...], list[Mark]] = defaultdict(list)
    for mark in scene.marks:
        groups[tuple(_look(mark).items())].append(mark)
    total = sum(mark.x.size + mark.y.size for mark in scene.marks if not mark.backdrop)
    marks = [_merged(group, min(numbers / max(total, 1), 1.0)) for group in groups.values()]
    return {
        "across": scene.across,
        "heights": scene.heights,
        "chosen": scene.chosen,
        "log": scene.log,
        "ranges": [np.array(scene.ranges(row)).tolist() for row in range(len(scene.heights))],
        "marks": [
            _look(mark) | {"x": _numbers(mark.x, FINE), "y": list(map(_numbers, mark.y))}
            for mark in marks
        ],
    }


def _look(mark: Mark) -> dict[str, Any]:
    return {name: value for name, value in vars(mark).items() if name not in ("x", "y")}


def _merged(marks: Sequence[Mark], share: float) -> Mark:
    """End to end with NaN between them, keeping about that `share` of their points."""
    table = np.concatenate([np.vstack([mark.x, mark.y]) for mark in marks], 1)
    owner = np.repeat(np.arange(len(marks)), [len(mark.x) for mark in marks])
    if share < 1 and not marks[0].backdrop:
        most = max(int(share * len(owner) / 2), ENOUGH_STOPS)
        starts = np.flatnonzero(np.diff(owner, prepend=-1))
        ends = np.r_[starts, starts - 1] % len(owner)
        kept = np.union1d(spread(len(owner), most), ends[spread(len(ends), most)])
        table, owner = table[:, kept], owner[kept]
    table = np.insert(table, np.flatnonzero(np.diff(owner)) + 1, np.nan, 1)
    return replace(marks[0], x=table[0], y=table[1:])


def _numbers(values: Array, digits: int = DIGITS) -> list[float | None]:
    finite = np.isfinite(values).tolist()
    return [
        float(f"{x:.{digits}g}") if ok else None
        for x, ok in zip(values.tolist(), finite, strict=True)
    ]
