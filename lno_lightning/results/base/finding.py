"""What every finding can say of itself. The views in `reporting` ask for nothing else."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from lno_lightning.results.base.scene import Portrait, Scene
from lno_lightning.results.base.wording import Cells, Sentence, Table, at, listed, span
from lno_lightning.results.labels import Array, DataSample, Labels


@dataclass(frozen=True)
class Doubt:
    """A part of a finding that is not trusted, and the states at which that is so."""

    subject: str  # such as "the fold"
    reason: str
    names: tuple[str, ...]  # of the parameters
    parameter: Array = field(repr=False)  # (rows, parameters)
    state: Array = field(repr=False)  # (rows, *state)
    labels: Labels = field(repr=False)
    data: DataSample | None = field(repr=False)  # None for a simulator or a function
    uncertainty: Any = None  # of a special point's parameters
    stretch: bool = False  # it is a part of a curve, and its parameters differ by row
    remedy: str | None = None  # what helps, if that is not more runs around `state`

    @property
    def name(self) -> str:
        if not (self.names and self.labels.has_parameter):
            return self.subject
        pairs = zip(self.names, self.parameter.T, strict=True)
        return f"{self.subject} at {listed([at(self.labels, span(x), n) for n, x in pairs])}"


class Record:
    """A solution, a curve or a special point: one entry of results.json, one row of a table."""

    key: ClassVar[str]  # of the list in results.json that holds its entry
    stored: ClassVar[tuple[str, ...]]  # the attributes in that entry
    arrays: ClassVar[tuple[str, ...]] = ()  # those in its array file; with none it has no file
    stem: ClassVar[str] = ""  # of that file's name, by default the singular of `key`

    def entry(self, archive: "Archive") -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.stored}

    def cells(self) -> Cells:
        """The columns of its row that are particular to its kind."""
        return []


class Archive:
    """The content of results.json and of the array files that it names."""

    def __init__(self, prefix: str = "") -> None:
        self.prefix = prefix  # of the files' names
        self.entries: dict[str, Any] = {}
        self.files: dict[str, dict[str, Any]] = {}
        self._indices: dict[int, int] = {}

    def add(self, records: Iterable[Record], labels: Labels) -> list[int]:
        """Append each record to its list, unless it is there already, and return the indices."""
        indices = []
        for record in records:
            if id(record) not in self._indices:
                entry, entries = record.entry(self), self.entries.setdefault(record.key, [])
                if record.arrays:
                    stem = f"{record.stem or record.key.removesuffix('s')}_{len(entries)}"
                    arrays = {name: getattr(record, name) for name in record.arrays}
                    entry["file"] = self.file(stem, labels, arrays)
                self._indices[id(record)] = len(entries)
                entries.append(entry)
            indices.append(self._indices[id(record)])
        return indices

    def file(self, stem: str, labels: Labels, arrays: Mapping[str, Any]) -> str:
        """Add an array file, with the coordinates and the fields' names, and return its name."""
        coordinates = labels.grid if labels.nodes is None else labels.nodes.T
        content = dict(zip("xyz", coordinates, strict=False)) | dict(arrays)
        content["fields"] = labels.field_names or None
        name = f"{self.prefix}{stem}.npz"
        self.files[name] = {key: value for key, value in content.items() if value is not None}
        return name


class Finding:
    """The outcome of one analysis. A `reference` is the same analysis of the simulator."""

    out_of_time: bool = False
    interrupted: bool = False

    @property
    def identity(self) -> object:
        """What it has in common with its reference, and with no other finding."""
        return type(self)

    def sentences(self) -> Iterable[Sentence]:
        """The answer in plain words."""
        return ()

    def tables(self, reference: Self | None) -> Iterable[Table]:
        return ()

    def doubts(self) -> Iterable[Doubt]:
        return ()

    def limits(self) -> Iterable[str]:
        """Sentences on what it leaves out, such as the rest of a curve that ended early."""
        return ()

    def portraits(self) -> Sequence[Portrait]:
        """Single solutions to draw."""
        return ()

    def scenes(self, reference: Self | None) -> Mapping[str, Sequence[Scene]]:
        """Figures of its own, by name, each as its panels."""
        return {}

    def store(self, archive: Archive) -> None:
        pass

    def differences(self, reference: Self) -> dict[str, Any]:
        """Its differences from the nearest counterparts in `reference`, for results.json."""
        return {}
