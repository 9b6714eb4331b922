from functools import cache

import pytest

from coverindex.methods.front_ends.running import extract
from coverindex.methods.registry import resolve
from coverindex.sources.feature_files.reading import FeatureOptions


@pytest.fixture(scope="session")
def distance():
    """The distance that a method gives two files."""

    @cache
    def arrays(path, front_end):
        return extract(path, FeatureOptions(), [front_end])[0]

    @cache
    def prepared(name, path):
        recipe = resolve(name).recipe
        return recipe.prepare(arrays(path, recipe.front_end))

    def measure(name, a, b, mirrored=False):
        recipe, a, b = resolve(name).recipe, prepared(name, a), prepared(name, b)
        return recipe.mirror(recipe.distance(b, a), b, a) if mirrored else recipe.distance(a, b)

    return measure
