"""Gradient descent for the networks: Muon for matrices, AdamW for biases, on one schedule."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from coverindex.features.model import network_path

FIXTURES = Path(__file__).parents[2] / "tests" / "fixtures"
_SAVE_EVERY = 100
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

    def _descend(self, loss: Tensor, step: int) -> float:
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

    def run(
        self, loss_at: Callable[[int], Tensor], checkpoint: Path, kept: dict[str, Any] | None = None
    ) -> None:
        """Take the steps that `checkpoint` lacks. `kept` is saved and restored with the weights."""
        first, kept = 0, {} if kept is None else kept
        if checkpoint.exists():
            first, weights, (self._momenta, adam), saved = torch.load(checkpoint)
            self._network.load_state_dict(weights)
            self._adam.load_state_dict(adam)
            kept.update(saved)
        losses, started = [], time.monotonic()
        for done in range(first + 1, self._steps + 1):
            losses.append(self._descend(loss_at(done - 1), done - 1))
            if done % _SAVE_EVERY == 0 or done == self._steps:
                moments = self._momenta, self._adam.state_dict()
                unfinished = checkpoint.with_suffix(".new")
                torch.save((done, self._network.state_dict(), moments, kept), unfinished)
                unfinished.replace(checkpoint)
                seconds, loss = time.monotonic() - started, np.mean(losses[-_SAVE_EVERY:])
                print(f"step {done}: loss {loss:.3f} after {seconds:.0f} s", flush=True)


def export_layers(name: str, layers: list[Any]) -> None:
    """Ship the weights of convolutions over time, in the form that `features/layers.py` takes."""
    arrays = []
    for layer in layers:
        layer.half().float()  # So that the network goes on to give what the shipped one does.
        outputs, channels = layer.weight.shape[:2]
        weights = layer.weight.reshape(outputs, channels, -1).permute(2, 1, 0).flatten(0, 1)
        bias = torch.zeros(outputs) if layer.bias is None else layer.bias
        arrays.append(torch.cat([weights, bias[None]]).detach().numpy().astype(np.float16))
    np.savez(network_path(name), *arrays)
