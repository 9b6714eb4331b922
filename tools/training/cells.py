"""The cells of the inverted file, and the codebook that compresses vectors in it.

Both ship with the model, so an index needs no training, and files a track alike in any index.
"""

from dataclasses import replace

import faiss
import numpy as np

from coverindex.features.frames import Floats, unit_length
from coverindex.features.model import Model
from coverindex.features.segments import SIZE, nearest_cells, turned
from coverindex.search.inverted_file import CELL_LENGTH, SUBVECTORS

CELLS = 1024
_ROUNDS = 6


def fit_cells(model: Model, vectors: Floats) -> Model:
    """Spherical k-means in which a vector joins a cell in whichever turn suits it best."""
    random = np.random.default_rng(0)
    model = replace(model, cells=vectors[random.choice(len(vectors), CELLS, replace=False)])
    for _ in range(_ROUNDS):
        _, cells, turns = nearest_cells(vectors, model)
        upright, sums = turned(vectors, turns[:, 0]), 1e-3 * model.cells
        np.add.at(sums, cells[:, 0], upright)
        model = replace(model, cells=unit_length(sums))
    quantiser = faiss.ProductQuantizer(SIZE, SUBVECTORS, 4)
    quantiser.train(upright - CELL_LENGTH * model.cells[cells[:, 0]])
    return replace(
        model,
        cells=np.rint(model.cells * 127 / np.abs(model.cells).max()).astype(np.float32),
        codebook=faiss.vector_to_array(quantiser.centroids),
    )
