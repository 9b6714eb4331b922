"""The verifier in PyTorch. `scoring/verifier.py` runs the same thing without it."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from coverindex.features.model import VERIFIER_BLOCK
from coverindex.scoring.verifier import PADDING_BLOCKS


class VerifierNetwork(nn.Module):
    """Reads each side with the same weights, then weighs what the two have in common."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            [
                nn.Conv1d(36, 64, 5, padding=2),
                nn.Conv1d(64, 48, 3, padding=1),
                nn.Conv1d(2 * 48 + 6, 48, VERIFIER_BLOCK, VERIFIER_BLOCK),
                nn.Conv1d(48, 48, 3, padding=1),
                nn.Conv1d(48, 16, 1),
            ]
        )

    def forward(self, a: Tensor, b: Tensor, agreements: Tensor, steps: Tensor) -> Tensor:
        """Log odds of one work, from `(batch, channels, frames)` of which `steps` are real."""
        first, second, joint, context, output = self.layers
        real = torch.arange(a.shape[2]) < steps[:, None, None]
        a, b = (second(functional.hardswish(first(side)) * real) for side in (a, b))
        both = torch.cat([a * b, (a + b) / 2, 3 * agreements], dim=1)
        blocks = real[..., VERIFIER_BLOCK - 1 :: VERIFIER_BLOCK]
        values = functional.hardswish(joint(both)) * blocks
        values = values + functional.hardswish(context(values))
        evidence = output(values).sum(1, keepdim=True) * blocks
        return evidence.sum((1, 2)) / (blocks.sum((1, 2)) + PADDING_BLOCKS)
