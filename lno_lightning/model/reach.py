"""Where the data of a fit lies, and so where its answers may be trusted."""

from dataclasses import replace

import torch

from lno_lightning.data.splits import Splits, WholeRuns
from lno_lightning.data.trajectories import Pairs
from lno_lightning.model.neutral import with_conserved
from lno_lightning.numerics.steppers.symmetry import Symmetry
from lno_lightning.numerics.trust.coverage import LANDMARKS, LEAST_RADIUS, Coverage
from lno_lightning.operators.base import Operator

# Draws from a posterior spread out in a gap of the data, so only a wider gap casts doubt by itself.
# Among several delays a gap may hold no state of the system at all.
POSTERIOR_RADIUS = 0.16
PARTS = 6  # of a run. It has settled if the means of the last two are close, and its start is not.


def coverage_of(splits: Splits, symmetry: Symmetry, operator: Operator) -> Coverage:
    seen, unseen = splits.train.thinned(3000), splits.validation.thinned(300)
    coverage = Coverage.of(
        (
            torch.cat([seen.before, seen.after[::4]]),
            torch.cat([seen.parameter, seen.parameter[::4]]),
        ),
        (unseen.before, unseen.parameter),
        symmetry,
    )
    # A sample can miss the least and greatest parameter, which bound the diagram.
    parts = [pairs.parameter for pairs in (splits.train, splits.validation, splits.test)]
    coverage = replace(coverage, bounds=torch.stack(torch.cat(parts).aminmax(dim=0)))
    if isinstance(splits, WholeRuns) and splits.layout.delays < 2:
        coverage = replace(coverage, radius=coverage.radius.clamp_min(POSTERIOR_RADIUS))
    if isinstance(splits, WholeRuns) and splits.layout.parameters == 1:
        coverage = with_rests(coverage, splits.train)
    if operator.local:
        coverage = coverage.by_amplitude_alone(coverage.landmarks)
    return coverage if operator.exact else with_conserved(coverage, splits.untested, operator.local)


def with_rests(coverage: Coverage, pairs: Pairs) -> Coverage:
    """With the states on which runs have settled, after they came from elsewhere."""
    rests = []
    for name in pairs.trajectory.unique()[:LANDMARKS]:
        run = pairs[pairs.trajectory == name]
        if len(run) < PARTS**2 or (run.parameter != run.parameter[0]).any():
            continue
        parts = [run.snapshots[part] for part in run.index.tensor_split(PARTS)]
        start, late, last = (x.mean(0) for x in (parts[0][:PARTS], *parts[-2:]))
        gone, left = (
            float(((x - last) / coverage.scale).square().mean().sqrt()) for x in (start, late)
        )
        if left < LEAST_RADIUS < gone / 3:
            steps = last.new_tensor([len(run) / run.layout.stride])
            rests.append(torch.cat([last.flatten(), run.parameter[0], steps]))
    return replace(coverage, rests=torch.stack(rests) if rests else None)
