"""Train the verifier: aligned performances of one song, against those of songs that merely align.

    pip install '.[train]'
    python -m tools.training.train_verifier DATA FOLDER [--examples 270000] [--steps 9000]

DATA is as for `train_segments`. FOLDER keeps the examples and a checkpoint, from which the same
command goes on.
"""

import argparse
import pickle
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch.nn import functional

from coverindex.features.extraction import quantise
from coverindex.features.frames import FRAME_SECONDS, Bytes
from coverindex.features.model import VERIFIER_BLOCK
from coverindex.features.normalised import FINE_STEP, normalise_chroma
from coverindex.scoring.aligned_chroma import aligned_chroma
from coverindex.scoring.verifier import verifier_inputs
from tools.training.generated import synthesised_song
from tools.training.known_covers import KnownCover, align
from tools.training.optimiser import FIXTURES, Optimiser, export_layers
from tools.training.passages import Moment, Performances, Repertoire
from tools.training.rivals import find_rivals
from tools.training.verifier_network import VerifierNetwork

BATCH, FRAMES, STEPS_SEEN = 128, 130, 96
_CHUNK = 5000
_KNOWN_SHARE = 0.35  # Of the examples: those about a version that has a known cover.
_LABEL_NOISE = 0.01  # Some rivals are one song after all.

Example = tuple[Bytes, bool]


def _aligned(played: Performances, same: bool) -> Iterator[Example]:
    a, b = quantise(played.a), quantise(played.b)
    _, path = align(normalise_chroma(a, FINE_STEP), normalise_chroma(b, FINE_STEP), played.key)
    if len(path) > 3 * VERIFIER_BLOCK:
        frames = aligned_chroma(a, b, played.key, ((path + 0.5) * FINE_STEP).astype(np.float32))
        yield np.rint(255 * frames[:, :STEPS_SEEN]).astype(np.uint8), same


def _examples(repertoire: Repertoire, rivals: list[KnownCover], random: Generator) -> list[Example]:
    """A passage with its rival and with itself, so that no kind of music means either answer."""
    scores = len(repertoire.library)
    # A recording that had only rivals, or only its own copies, would teach what a recording is.
    usable = [r for r in rivals if r.a < scores or (r.a in repertoire.partners and r.b < scores)]
    known = [rival for rival in usable if rival.a in repertoire.partners]
    known += 3 * [rival for rival in known if rival.a >= scores]
    examples: list[Example] = []
    while len(examples) < _CHUNK:
        pool = known if random.random() < _KNOWN_SHARE else usable
        rival = pool[random.integers(len(pool))]
        first, last = rival.times[[0, -1], 0]
        margin = min(FRAMES * FRAME_SECONDS, last - first) / 2
        passage = Moment(rival.a, first + margin + random.random() * (last - first - 2 * margin))
        examples += _aligned(repertoire.perform_twice(passage, random, FRAMES, rival), False)
        cover = None
        if partners := repertoire.partners.get(rival.a):
            cover = partners[random.integers(len(partners))]
            passage = Moment(rival.a, float(cover.times[:, 0][random.integers(len(cover.times))]))
        examples += _aligned(repertoire.perform_twice(passage, random, FRAMES, cover), True)
    return examples


def gather(data: Path, folder: Path, count: int) -> list[Example]:
    paths = [folder / f"examples-{number}.pickle" for number in range(-(-count // _CHUNK))]
    if missing := [number for number, path in enumerate(paths) if not path.exists()]:
        repertoire, kept = Repertoire(data, folder), folder / "rivals.pickle"
        if not kept.exists():
            kept.write_bytes(pickle.dumps(find_rivals(repertoire)))
        rivals = pickle.loads(kept.read_bytes())
        for number in missing:
            made = _examples(repertoire, rivals, np.random.default_rng([1, number]))
            (folder / "examples.new").write_bytes(pickle.dumps(made))
            (folder / "examples.new").replace(paths[number])
    return [example for path in paths for example in pickle.loads(path.read_bytes())]


def step_loss(network: VerifierNetwork, examples: list[Example], step: int) -> torch.Tensor:
    random = np.random.default_rng([2, step])
    inputs = [np.zeros((BATCH, STEPS_SEEN, width), np.float32) for width in (36, 36, 6)]
    lengths, labels = np.zeros(BATCH, np.int64), np.zeros(BATCH, np.float32)
    for row, number in enumerate(random.integers(len(examples), size=BATCH)):
        frames, labels[row] = examples[number]
        frames = frames[:, random.integers(VERIFIER_BLOCK) :]
        if random.random() < 0.15:  # The key is often found a fifth off.
            transposed = np.roll(frames.reshape(2, -1, 3, 12), random.choice([5, 7]), axis=3)
            frames = transposed.reshape(frames.shape)
        lengths[row] = frames.shape[1]
        for batch, values in zip(inputs, verifier_inputs(frames / np.float32(255)), strict=True):
            batch[row, : len(values)] = values
    odds = network(
        *(torch.from_numpy(x).transpose(1, 2) for x in inputs), torch.from_numpy(lengths)
    )
    probabilities = _LABEL_NOISE + (1 - 2 * _LABEL_NOISE) * odds.sigmoid()
    return functional.binary_cross_entropy(probabilities, torch.from_numpy(labels))


def ship(network: VerifierNetwork) -> None:
    """Export the weights, and outputs that the tests hold the product's own network to."""
    export_layers("verifier", list(network.layers))
    one, other = (synthesised_song(n).chroma[:, :70].transpose(1, 0, 2) for n in range(2))
    pairs, odds = np.array([[one, one], [one, other]]).reshape(2, 2, -1, 36), []
    for frames in pairs:
        inputs = (torch.from_numpy(x.T[None]) for x in verifier_inputs(frames / np.float32(255)))
        odds.append(network(*inputs, torch.tensor([frames.shape[1]])).item())
    np.savez_compressed(FIXTURES / "verifier.npz", pairs=pairs, odds=odds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--examples", type=int, default=270_000)
    parser.add_argument("--steps", type=int, default=9000)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    examples = gather(arguments.data, arguments.folder, arguments.examples)
    torch.manual_seed(0)
    network = VerifierNetwork()
    Optimiser(network, arguments.steps).run(
        lambda step: step_loss(network, examples, step), arguments.folder / "verifier.pt"
    )
    ship(network)


if __name__ == "__main__":
    main()
