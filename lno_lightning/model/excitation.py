"""Which disturbances the data excites. A model knows nothing of how the others grow."""

import torch

from lno_lightning.model.checkpoint import Parts
from lno_lightning.numerics.steppers.symmetry import Symmetry

FAINTEST = 1e-6  # a direction of the data, beside its strongest: about single precision
SAWTOOTH = 2.5  # spacings: a wave no longer than this is the grid's shortest, or nearly


def covered(model: Parts, symmetry: Symmetry) -> str:
    """In words, or "" if the data excites every direction of the state."""
    layout, fit = model.layout, model.fit
    if model.operator.local:
        spacing = min(abs(float(axis.diff().mean())) for axis in layout.grid)
        shortest = fit.get("shortest_wave", 0.0)
        return f"waves no shorter than {shortest:.3g}" * (shortest > SAWTOOTH * spacing)
    states = symmetry.images(model.coverage.landmarks).flatten(0, 1) / model.coverage.scale
    states = states.chunk(1 + layout.delays, 1)[0].flatten(1)
    sample = states[:: -(-len(states) // 1024), :: -(-states.shape[1] // 1024)]
    sizes = torch.linalg.svdvals(sample - sample.mean(0))
    count = min(int((sizes > FAINTEST * sizes[0]).sum()), fit.get("rank", len(sizes)))
    words = f"the {count} of the state's {states.shape[1]} directions that the data spans"
    return words * (count < min(states.shape[1], len(sample) - 1, sample.shape[1]))
