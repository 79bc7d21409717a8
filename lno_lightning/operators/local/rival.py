"""A small global fit, to be set against a local pilot on the same held-out points."""

from functools import cached_property

import torch
from torch import Tensor

from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.operators.fitting.branch import Branch, Design
from lno_lightning.operators.fitting.draws import Draws
from lno_lightning.operators.fitting.pod import Coordinates
from lno_lightning.operators.fitting.samples import Samples
from lno_lightning.operators.fitting.single_steps.rows import Rows, reweighted
from lno_lightning.operators.local.pilots import WIDTH, Pilot
from lno_lightning.operators.local.windows import Windows
from lno_lightning.operators.randonet.directions import Probes

MOST_VALUES = 4_000_000  # of the states that it is fitted to, and that it predicts
TOLERANCE = 1e-5  # the weakest mode that it keeps, beside the strongest


class Rival:
    def __init__(self, local: Pilot, symmetry: Symmetry, seed: int) -> None:
        pairs, self.local, self.symmetry = local.cuts.pairs, local, symmetry
        self.most = max(MOST_VALUES // pairs.snapshots[0].numel(), 100)
        seen = pairs[~local.checked]
        seen = seen[torch.nn.functional.pad(seen.index.diff() != 0, (1, 0), value=True)]
        seen, draws = seen.thinned(self.most), Draws(pairs.snapshots, seed, 6)
        code = self.code = Coordinates().fit(seen, symmetry, tolerance=TOLERANCE)
        samples = Samples.of(seen, code, symmetry, 1, draws)
        design = Design(bandwidth=1.0, degree=2, field_weights=(1.0,) * pairs.layout.fields)
        probes = Probes(code, pairs.layout, samples.inputs, min(WIDTH, len(seen) // 4 + 1), draws)
        self.branch = Branch().draw(
            probes.directions(design), code.inverse_width > 0, design, draws
        )
        rows = Rows.alike(samples, samples.inputs[:, code.spread.argsort(descending=True)[:3]])
        self.branch.readout = reweighted(self.branch.features(rows.inputs, rows.parameter), rows)
        held = local.checked.nonzero()[:, 0]
        self.held = held[:: -(-len(held) // self.most)]

    @cached_property
    def error(self) -> float:
        return self.error_under(self.symmetry)

    @cached_property
    def local_error(self) -> float:
        local = self.local
        return local.rows[self.held].error(local.features[self.held] @ local.readout)

    def error_under(self, group: Symmetry) -> float:
        """Of its mean over the `group`, at the centres of the pilot's held-out windows."""
        local, code, cuts = self.local, self.code, self.local.cuts
        pairs, rows = cuts.pairs[self.held], range(len(self.held))
        t = code.encode_parameter(pairs.parameter)
        after: Tensor = torch.stack(
            [
                g.undo(code.decode(self.branch(code.encode(g(pairs.before)), t)))
                for g in group.actions
            ]
        ).mean(0)
        after = self.symmetry.images(after)[cuts.image[self.held], rows]
        nodes = Windows(local.axes).to(after.device).lift(after)
        centres = nodes.movedim(1, -1)[
            (torch.arange(len(nodes)).to(self.held), *cuts.centres[self.held].T)
        ]
        return local.rows[self.held].error((centres - local.code.mean) / local.code.unit)
