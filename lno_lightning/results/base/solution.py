"""One solution at one parameter value, and the finding that several of one kind make."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from lno_lightning.results.base.export import Exported
from lno_lightning.results.base.finding import Archive, Doubt, Finding, Record
from lno_lightning.results.base.scene import Portrait, Scene
from lno_lightning.results.base.wording import (
    Cells,
    Sentence,
    Table,
    capital,
    cell,
    located,
    parameter_title,
    short,
)
from lno_lightning.results.labels import Array, DataSample, Labels


class Solution(Record, Exported):
    """The base of a frozen dataclass with these fields, and `key`, `noun` and `stored`.

    That much gives it a sentence, a table, a figure and an entry in results.json. Override the
    methods to say more.
    """

    noun: ClassVar[str]
    parameter: float
    state: Array
    doubt: str | None  # why it is not trusted
    labels: Labels
    data: DataSample | None

    @property
    def trusted(self) -> bool:
        return self.doubt is None

    def entry(self, archive: Archive) -> dict[str, Any]:
        return super().entry(archive) | {"trusted": self.trusted, "doubt": self.doubt}

    def cells(self) -> Cells:
        names = [name for name in self.stored if name != "parameter"]
        return [(name.replace("_", " "), cell(getattr(self, name))) for name in names]

    def sentence(self) -> Sentence:
        facts = ", ".join(f"{name} {text}" for name, text in self.cells())
        verb, article = "is" if self.trusted else "may be", "an" if self.noun[0] in "aeiou" else "a"
        return self.there(f"{verb} {article} {self.noun}" + f" ({facts})" * bool(facts))

    def there(self, what: str) -> Sentence:
        """The sentence "At heat = 2 W there ...", with its verdict."""
        text = f"{located(self.labels, self.parameter)} there {what}."
        return Sentence(capital(text.lstrip()), self.trusted)

    def portrait(self, name: str) -> Portrait | None:
        """How it is drawn, or None if it has no state worth drawing."""
        caption = name + located(self.labels, self.parameter)
        place = (self.parameter,)
        return Portrait(caption, self.doubt, self.state, place, self.labels, self.data, name=name)

    def difference(self, references: Sequence[Self]) -> float | None:
        """Its difference from the nearest of the simulator's solutions, for the table."""
        return None

    @classmethod
    def scenes(cls, group: Sequence[Self]) -> Mapping[str, Sequence[Scene]]:
        """Further figures of a group of them, by name, each as its panels."""
        return {}

    @classmethod
    def gathered(cls, group: Sequence[Self]) -> Finding:
        return Solutions(group)


@dataclass(frozen=True)
class Solutions(Finding):
    """Solutions of one class."""

    items: Sequence[Any]

    @property
    def identity(self) -> object:
        return type(self.items[0])

    @property
    def names(self) -> list[str]:
        return [f"{item.noun.split()[-1]} {index}" for index, item in enumerate(self.items)]

    def sentences(self) -> Iterable[Sentence]:
        return [item.sentence() for item in self.items]

    def tables(self, reference: Self | None) -> Iterator[Table]:
        first, mixed = self.items[0], len({item.parameter for item in self.items}) > 1
        rows = []
        for index, item in enumerate(self.items):
            row = [("", str(index)), *item.cells()]
            if mixed:
                row.append((parameter_title(item.labels), f"{item.parameter:g}"))
            row.append(("trusted", cell(item.trusted, "NO")))
            if reference and (difference := item.difference(reference.items)) is not None:
                row.append(("vs simulator", short(difference)))
            rows.append(row)
        where = "" if mixed else located(first.labels, first.parameter)
        yield Table.of(f"{capital(first.noun)}s{where}", rows)

    def doubts(self) -> Iterator[Doubt]:
        for name, item in zip(self.names, self.items, strict=True):
            if item.doubt is not None:
                portrait, names = item.portrait(name), (item.labels.parameter,)
                states = portrait.frames if portrait else item.state[None]
                values = np.full((len(states), 1), item.parameter)
                yield Doubt(name, item.doubt, names, values, states, item.labels, item.data)

    def portraits(self) -> list[Portrait]:
        pairs = zip(self.names, self.items, strict=True)
        return [portrait for name, item in pairs if (portrait := item.portrait(name))]

    def scenes(self, reference: Self | None) -> Mapping[str, Sequence[Scene]]:
        return self.items[0].scenes(self.items)

    def store(self, archive: Archive) -> None:
        for item in self.items:
            archive.add([item], item.labels)
