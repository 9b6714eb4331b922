"""Train the segment network: two performances of a passage attract, and other songs repel.

    pip install '.[train]'
    python -m tools.training.train_segments DATA FOLDER [--steps 12000] [--bfloat16]

DATA holds `scores`, `unrelated` and `billboard`. FOLDER keeps a checkpoint, from which the same
command goes on; each step has its own seed, so the result is the same with or without a stop.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from coverindex.features.frames import FRAME_SECONDS
from tools.training.generated import synthesised_song
from tools.training.optimiser import FIXTURES, Optimiser, export_layers
from tools.training.passages import Moment, Repertoire
from tools.training.segment_network import CHANNELS, STRIDE, SegmentNetwork, cosines

BATCH, FRAMES = 72, 88
ANCHORS = np.array([1, 3, 5, 7, 9])  # The vectors of a first performance that are matched.
TEMPERATURE = 0.055
_MEMORY = 30_000
_RIVALS = 2  # For each of `_SEEDS` passages, its nearest of other songs join the batch.
_SEEDS = 14
_RIVALS_FROM, _REDUCTIONS_FROM = 300, 1600  # Steps: what is hard comes once the easy is learnt.
_SAME_SONG = 0.8  # A rival nearer than this is likely the same song under another name.


class Memory:
    """The latest passages and their vectors, among which hard negatives are found."""

    def __init__(self) -> None:
        self.vectors = torch.zeros(_MEMORY, 12, CHANNELS)
        self.passages = torch.zeros(_MEMORY, 2, dtype=torch.float64)
        self.count = 0

    def add(self, passages: list[Moment], vectors: Tensor) -> None:
        rows = (self.count + torch.arange(len(passages))) % _MEMORY
        self.vectors[rows], self.passages[rows] = vectors, torch.tensor(passages).double()
        self.count += len(passages)

    def confusable(self, repertoire: Repertoire, random: Generator) -> list[Moment]:
        """A few passages, each with those of other works that sound most like it."""
        held = min(self.count, _MEMORY)
        seeds = random.integers(held, size=_SEEDS)
        nearness = cosines(self.vectors[seeds], self.vectors[:held]).amax(1)
        works = torch.from_numpy(repertoire.works)[self.passages[:held, 0].long()]
        nearness[(works[seeds, None] == works) | (nearness > _SAME_SONG)] = -1
        rows = [*seeds, *nearness.topk(_RIVALS).indices.flatten().tolist()]
        return [Moment(int(version), at) for version, at in self.passages[rows].tolist()]


def contrastive_loss(a: Tensor, b: Tensor, keys: Tensor, works: Tensor) -> Tensor:
    """Row `n` of `a`, transposed by its key, must find row `n` of `b` among other works in any."""
    logits, rows = cosines(a, b) / TEMPERATURE, torch.arange(len(a))
    others = logits.logsumexp(1).masked_fill(works[:, None] == works, -1e4)
    margins = torch.stack([others.logsumexp(0), others.logsumexp(1)]) - logits[rows, keys, rows]
    return functional.softplus(margins).mean()


def step_loss(
    network: SegmentNetwork, repertoire: Repertoire, memory: Memory, step: int, *, bfloat16: bool
) -> Tensor:
    """The loss of the batch that belongs to this step."""
    random = np.random.default_rng([0, step])
    hard = memory.confusable(repertoire, random) if step >= _RIVALS_FROM else []
    margin = 0.35 * FRAMES * FRAME_SECONDS
    fresh = [repertoire.draw(random, margin) for _ in range(BATCH - len(hard))]
    reduce = step >= _REDUCTIONS_FROM
    played = [repertoire.perform_twice(one, random, FRAMES, reduce=reduce) for one in fresh + hard]
    chroma = torch.from_numpy(np.array([p.a for p in played] + [p.b for p in played]))
    vectors = network(chroma, bfloat16=bfloat16)
    frames = np.array([p.places[STRIDE * ANCHORS + STRIDE // 2] for p in played])
    places = np.clip(
        (frames + random.normal(0, 1, frames.shape)) // STRIDE, 0, vectors.shape[1] - 1
    )
    memory.add(fresh, vectors[: len(fresh), vectors.shape[1] // 2].detach())
    works = repertoire.works[[passage.version for passage in fresh + hard]]
    return contrastive_loss(
        vectors[:BATCH, ANCHORS].flatten(0, 1),
        vectors[BATCH + np.arange(BATCH)[:, None], places.astype(np.int64)].flatten(0, 1),
        torch.tensor([p.key for p in played]).repeat_interleave(len(ANCHORS)),
        torch.from_numpy(works).repeat_interleave(len(ANCHORS)),
    )


def ship(network: SegmentNetwork) -> None:
    """Export the weights, and an output that the tests hold the product's own network to."""
    export_layers("segments", [*network.layers, network.output])
    chroma = synthesised_song(0).chroma[:, :83]
    vectors = network(torch.tensor(chroma[None] / 255).float())[0].flatten(1).detach().numpy()
    np.savez_compressed(FIXTURES / "segments.npz", chroma=chroma, vectors=vectors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=12_000)
    parser.add_argument("--bfloat16", action="store_true", help="faster, if the CPU has it")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    repertoire = Repertoire(arguments.data, arguments.folder)
    network, memory = SegmentNetwork(), Memory()
    Optimiser(network, arguments.steps).run(
        lambda step: step_loss(network, repertoire, memory, step, bfloat16=arguments.bfloat16),
        arguments.folder / "segments.pt",
        vars(memory),
    )
    ship(network)


if __name__ == "__main__":
    main()
