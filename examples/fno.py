"""A small Fourier neural operator in one dimension, as an example of a user's own module.

    python train.py operator=network operator.module._target_=examples.fno.FourierNet \
        +operator.module.width=16 trainer.max_epochs=20
"""

import torch
from torch import Tensor, nn


class FourierNet(nn.Module):
    def __init__(self, fields: int = 1, width: int = 16, modes: int = 8, depth: int = 2) -> None:
        super().__init__()
        self.lift = nn.Conv1d(fields + 2, width, 1)  # the fields, the position and the parameter
        self.spectral = nn.Parameter(
            torch.randn(depth, width, width, modes, dtype=torch.complex64) / width
        )
        self.pointwise = nn.ModuleList(nn.Conv1d(width, width, 1) for _ in range(depth))
        self.project = nn.Conv1d(width, fields, 1)

    def forward(self, state: Tensor, parameter: Tensor) -> Tensor:
        batch, _, points = state.shape
        position = torch.linspace(-1, 1, points).to(state).expand(batch, 1, points)
        hidden = self.lift(
            torch.cat([state, position, parameter[..., None].expand_as(position)], 1)
        )
        for weights, pointwise in zip(self.spectral, self.pointwise, strict=True):
            low = torch.fft.rfft(hidden)[..., : weights.shape[-1]]
            mixed = torch.fft.irfft(torch.einsum("bik,iok->bok", low, weights), points)
            hidden = nn.functional.gelu(mixed + pointwise(hidden))
        return self.project(hidden)
