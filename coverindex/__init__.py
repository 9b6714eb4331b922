"""Find the other performances of a composition in a catalogue of recordings.

The names here are the whole public API. Everything in the submodules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coverindex.comparison.pair import compare
    from coverindex.errors import (
        CoverIndexError,
        CoverIndexWarning,
        InputError,
        StoreError,
        UnknownTrackError,
        UsageError,
    )
    from coverindex.evaluation.bench import evaluate
    from coverindex.evaluation.scoring import Evaluation
    from coverindex.index.api import Index
    from coverindex.results import (
        AddReport,
        Comparison,
        ExportReport,
        Failure,
        GroupedTrack,
        IndexInfo,
        Match,
        Occurrence,
        Passage,
        QueryResult,
        ScanResult,
        SyncReport,
        Track,
        VerifyReport,
    )
    from coverindex.rpc.client import RemoteIndex
    from coverindex.sources.feature_files.reading import FeatureOptions
    from coverindex.sources.recordings import Audio, Chroma

__all__ = [
    "AddReport",
    "Audio",
    "Chroma",
    "Comparison",
    "CoverIndexError",
    "CoverIndexWarning",
    "Evaluation",
    "ExportReport",
    "Failure",
    "FeatureOptions",
    "GroupedTrack",
    "Index",
    "IndexInfo",
    "InputError",
    "Match",
    "Occurrence",
    "Passage",
    "QueryResult",
    "RemoteIndex",
    "ScanResult",
    "StoreError",
    "SyncReport",
    "Track",
    "UnknownTrackError",
    "UsageError",
    "VerifyReport",
    "compare",
    "evaluate",
]

# Imported on first use, so that `coverindex --help` does not wait for Numba and FAISS.
_HOMES = (
    "errors",
    "results",
    "sources.recordings",
    "sources.feature_files.reading",
    "comparison.pair",
    "index.api",
    "evaluation.bench",
)


def __getattr__(name: str) -> Any:
    if name == "RemoteIndex":  # It needs no engine, and the engine needs no gRPC.
        return import_module(f"{__name__}.rpc.client").RemoteIndex
    if name in __all__:
        for home in _HOMES:
            if found := getattr(import_module(f"{__name__}.{home}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
