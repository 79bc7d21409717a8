"""The stationary density of a kicked step in one or two variables, and its pictures."""

from dataclasses import dataclass

import numpy as np

from lno_lightning.results.base.export import field_names
from lno_lightning.results.base.scene import BLUE, GREY, Mark, Scene
from lno_lightning.results.labels import Array, Labels, spread, with_unit

BINS = 50
DOTS = 2000  # states of the record that are drawn in a plane
SHARES = (0.5, 0.9, 0.99)  # of the probability, within each contour
LEARNED, RECORDED = "stationary density", "record"


@dataclass(frozen=True, repr=False)
class Density:
    axes: tuple[Array, ...]  # evenly spaced values of each variable
    values: Array  # on the grid of the axes
    record: Array | None  # (count, variables): states of the data's long runs, if it has such

    def arrays(self) -> dict[str, Array]:
        return dict(zip("xy", self.axes, strict=False)) | {"density": self.values}

    def scenes(self, labels: Labels) -> list[Scene]:
        """That of each recorded variable beside its histogram, then that of two together."""
        count = len(self.axes) // (1 + labels.delays)
        units = (*labels.field_units, *[""] * count)
        titles = list(map(with_unit, field_names(labels, count), units))
        scenes = [Scene(x, ["density"], self._marginal(axis)) for axis, x in enumerate(titles)]
        if count == 2:
            scenes.append(Scene(titles[0], titles[1:], self._joint()))
        return scenes

    def _marginal(self, axis: int) -> list[Mark]:
        x = self.axes[axis]
        y = np.moveaxis(self.values, axis, 0).reshape(len(x), -1).sum(1)
        marks = [Mark(LEARNED, x, y[None] / y.sum() / (x[1] - x[0]), BLUE, "solid")]
        if self.record is not None:
            heights, edges = np.histogram(self.record[:, axis], BINS, density=True)
            steps = np.r_[0, heights.repeat(2), 0][None]
            marks.append(Mark(RECORDED, edges.repeat(2), steps, GREY, filled=True, opacity=0.6))
        return marks

    def _joint(self) -> list[Mark]:
        from contourpy import contour_generator

        marks, falling = [], np.sort(self.values, axis=None)[::-1]
        if self.record is not None:
            x, y = self.record[spread(len(self.record), DOTS)].T
            marks.append(Mark("", x, y[None], GREY, marker="circle", size=1.5, hollow=True))
        contours = contour_generator(
            self.axes[0], self.axes[1], self.values.T, line_type="Separate"
        )
        for share, dashes in zip(SHARES, ("solid", "dash", "dot"), strict=True):
            level = falling[falling.cumsum().searchsorted(share * falling.sum())]
            lines = [np.r_[line, [[np.nan] * 2]] for line in contours.lines(level)]
            x, y = np.concatenate([np.zeros((0, 2)), *lines]).T
            marks.append(Mark(f"{share:.0%} within", x, y[None], BLUE, dashes))
        return marks
