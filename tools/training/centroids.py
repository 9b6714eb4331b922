"""The centroids of the inverted file, and the codebook that compresses vectors in it.

Both ship with the model, so an index needs no training, and stores a track alike in any index.
"""

from dataclasses import replace

import faiss
import numpy as np

from coverindex.features.frames import Floats, unit_length
from coverindex.features.model import Model
from coverindex.features.segments import SIZE, nearest_centroids, transposed
from coverindex.retrieval.inverted_file import CENTROID_LENGTH, SUBVECTORS

CENTROIDS = 1024
_ROUNDS = 6


def fit_centroids(model: Model, vectors: Floats) -> Model:
    """Spherical k-means, in which a vector joins a centroid in its best transposition."""
    random = np.random.default_rng(0)
    model = replace(model, centroids=vectors[random.choice(len(vectors), CENTROIDS, replace=False)])
    for _ in range(_ROUNDS):
        _, centroids, transpositions = nearest_centroids(vectors, model)
        upright, sums = transposed(vectors, transpositions[:, 0]), 1e-3 * model.centroids
        np.add.at(sums, centroids[:, 0], upright)
        model = replace(model, centroids=unit_length(sums))
    quantiser = faiss.ProductQuantizer(SIZE, SUBVECTORS, 4)
    quantiser.train(upright - CENTROID_LENGTH * model.centroids[centroids[:, 0]])
    return replace(
        model,
        centroids=np.rint(model.centroids * 127 / np.abs(model.centroids).max()).astype(np.float32),
        codebook=faiss.vector_to_array(quantiser.centroids),
    )
