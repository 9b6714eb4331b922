"""Gradient descent for the networks: Muon for matrices, AdamW for biases, on one schedule."""

from typing import Any

import torch
from torch import Tensor, nn

_WARM_UP_STEPS = 30
_DECAY_SHARE = 0.6  # The last part of the run, over which the rate falls to almost nothing.
_MOMENTUM, _WEIGHT_DECAY = 0.93, 0.05


def _orthogonalised(matrix: Tensor) -> Tensor:
    """With its singular values near 1, by the quintic Newton-Schulz iteration.

    PyTorch's own Muon takes no convolutions, and uses bfloat16, which most CPUs emulate slowly.
    """
    matrix = matrix / (matrix.norm() + 1e-9)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (-4.775 * gram + 2.0315 * gram @ gram) @ matrix
    return matrix


class Optimiser:
    """Takes `steps` steps, with a rate that rises to `rate`, stays, and falls in a line."""

    def __init__(self, network: nn.Module, steps: int, rate: float = 4e-3) -> None:
        self._network, self._steps, self._rate = network, steps, rate
        self._matrices = [p for p in network.parameters() if p.ndim > 1]
        self._momenta = [torch.zeros_like(p) for p in self._matrices]
        biases = [p for p in network.parameters() if p.ndim == 1]
        self._adam = torch.optim.AdamW(biases, weight_decay=0)

    def descend(self, loss: Tensor, step: int) -> float:
        """Take step number `step`, and return the loss."""
        self._network.zero_grad()
        loss.backward()
        falling = (1 - step / self._steps) / _DECAY_SHARE + 0.01
        rate = self._rate * min(1, (step + 1) / _WARM_UP_STEPS, falling)
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()
        with torch.no_grad():
            for matrix, momentum in zip(self._matrices, self._momenta, strict=True):
                assert matrix.grad is not None
                ahead = matrix.grad + _MOMENTUM * momentum.mul_(_MOMENTUM).add_(matrix.grad)
                change = _orthogonalised(ahead.flatten(1))
                size = 0.2 * max(change.shape) ** 0.5  # As large as AdamW's steps are.
                matrix.mul_(1 - rate * _WEIGHT_DECAY).sub_(rate * size * change.view(matrix.shape))
        return loss.item()

    def state(self) -> tuple[list[Tensor], dict[str, Any]]:
        return self._momenta, self._adam.state_dict()

    def restore(self, state: tuple[list[Tensor], dict[str, Any]]) -> None:
        self._momenta = state[0]
        self._adam.load_state_dict(state[1])
