"""Findings sorted by the shape of what they have to show, which decides how it is drawn."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeVar

from lno_lightning.reporting.scenes.diagram import DiagramScene, diagram_scene
from lno_lightning.reporting.scenes.plane import plane_scene
from lno_lightning.results import Chart, Findings
from lno_lightning.results.base.scene import Portrait, Scene

T = TypeVar("T")


class Gallery:
    """The figures and the page share one, so that each scene is made once."""

    def __init__(self, findings: Findings) -> None:
        self.findings, self.compared = findings, findings.compared
        self._charts: list[tuple[Any, Any]] = [
            pair for pair in self.compared if isinstance(pair[0], Chart)
        ]

    @cached_property
    def diagrams(self) -> list[DiagramScene]:
        """Charts over the same single parameter, and of states of one shape, share a scene."""
        pairs = [
            ((chart.names, first.frames.shape[1:]), (chart, reference))
            for chart, reference in self._charts
            if len(chart.names) == 1 and (first := next((x[0] for x in chart.rows if x), None))
        ]
        return [
            diagram_scene([chart for chart, _ in group], [other for _, other in group if other])
            for group in _grouped(pairs)
        ]

    @cached_property
    def planes(self) -> list[tuple[Chart, Scene]]:
        return [(chart, plane_scene(chart)) for chart, _ in self._charts if len(chart.names) == 2]


def by_shape(portraits: Iterable[Portrait]) -> list[list[Portrait]]:
    """`save` takes the results of any models, whose states cannot share a picture."""
    return _grouped((portrait.frames.shape[1:], portrait) for portrait in portraits)


def _grouped(pairs: Iterable[tuple[Any, T]]) -> list[list[T]]:
    groups: dict[Any, list[T]] = {}
    for key, item in pairs:
        groups.setdefault(key, []).append(item)
    return list(groups.values())
