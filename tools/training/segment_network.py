"""The segment network in PyTorch. `features/segments.py` runs the same thing without it."""

import torch
from torch import Tensor, nn
from torch.nn import functional

TURNS = (torch.arange(12)[:, None] + torch.arange(12)) % 12
CHANNELS = 16
# Width, frames seen and stride of each layer. Those of stride 1 are added to their input.
LAYERS = ((64, 6, 2), (80, 4, 2), (112, 4, 2), (112, 3, 1), (112, 3, 1))
STRIDE = 8
_KEY_REACH = 32


def prepare(chroma: Tensor) -> Tensor:
    """`(batch, 3, frames, 12)` in [0, 1], centred, scaled, and less most of its running mean."""
    centred = chroma - chroma.mean(3, keepdim=True)
    scaled = centred / (centred.square().sum(3, keepdim=True) + 0.02).sqrt()
    frames = torch.arange(chroma.shape[2])
    near = ((frames[:, None] - frames).abs() <= _KEY_REACH).float()
    return 3 * (scaled - 0.6 * (near / near.sum(1, keepdim=True)) @ scaled)


class SegmentNetwork(nn.Module):
    """Convolutions over time, with the same weights for each of the 12 transpositions."""

    def __init__(self) -> None:
        super().__init__()
        inputs = [36, *(width for width, _, _ in LAYERS)]
        self.layers = nn.ModuleList(
            nn.Conv2d(before, width, (1, size), (1, stride), (0, (size - stride) // 2))
            for before, (width, size, stride) in zip(inputs, LAYERS, strict=False)
        ).to(memory_format=torch.channels_last)
        self.output = nn.Linear(inputs[-1], CHANNELS, bias=False)

    def forward(self, chroma: Tensor, *, bfloat16: bool = False) -> Tensor:
        """Unit vectors `(batch, frames / 8, 12, 16)`; transposing up rolls them along the 12."""
        prepared = prepare(chroma).to(torch.bfloat16 if bfloat16 else torch.float32)
        values = prepared.permute(0, 2, 1, 3)[..., TURNS].permute(0, 3, 1, 2, 4).flatten(3)
        with torch.autocast("cpu", enabled=bfloat16):
            for layer, (width, _, stride) in zip(self.layers, LAYERS, strict=True):
                summed = layer(values.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)
                active = functional.hardswish(summed)
                values = functional.layer_norm(active + values if stride == 1 else active, (width,))
        vectors = self.output(values.float()).transpose(1, 2)
        vectors = vectors - vectors.mean(2, keepdim=True)
        return functional.normalize(vectors.flatten(2), dim=2).view(vectors.shape)


def cosines(a: Tensor, b: Tensor) -> Tensor:
    """`(len(a), 12, len(b))`: of each of `a`, transposed up by each interval, with each of `b`."""
    turned = a[:, TURNS[-torch.arange(12)]].reshape(12 * len(a), -1)
    return (turned @ b.flatten(1).T).reshape(len(a), 12, len(b))
