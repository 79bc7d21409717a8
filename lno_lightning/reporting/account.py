"""All the words of a report, which the terminal, the page and a notebook each lay out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from lno_lightning.reporting.doubts import explained
from lno_lightning.results import Findings
from lno_lightning.results.base.wording import Sentence, Table
from lno_lightning.results.fit import FitQuality
from lno_lightning.results.reasons import CUT_SHORT
from lno_lightning.support.wording import spelled


@dataclass(frozen=True)
class Account:
    quality: list[Sentence]  # how well the model follows the data
    sentences: list[Sentence]
    tables: list[Table]
    doubts: list[str]
    limits: list[str]
    read: list[str]  # what was taken for what in the data
    notes: list[str]  # what was chosen, and why
    fit_tables: list[Table]

    @classmethod
    def of(cls, findings: Findings, fit: Mapping[str, Any]) -> Self:
        compared, quality = findings.compared, FitQuality(fit)
        limits = [line for part, _ in compared for line in part.limits()]
        return cls(
            list(quality.sentences()),
            [sentence for part, _ in compared for sentence in part.sentences()],
            [table for part, reference in compared for table in part.tables(reference)],
            list(map(spelled, explained(findings, fit))),
            list(map(spelled, limits + [CUT_SHORT] * findings.out_of_time)),
            fit.get("data", []),
            list(map(spelled, fit.get("notes", []))),
            list(quality.tables(None)),
        )
