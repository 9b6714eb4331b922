"""A recording as the distances see it: its analysis, and what the model derives from that."""

from dataclasses import dataclass, field

from coverindex.features.analysis import Analysis
from coverindex.features.embedding import Embedding, embed, likely_keys
from coverindex.features.frames import Floats
from coverindex.features.model import Model, shipped_model
from coverindex.features.traits import has_harmony, hub_correction, hub_traits
from coverindex.features.views import VIEW_STEP, chord_profile, harmonic_view


@dataclass(frozen=True, eq=False)
class Summary:
    """What is too slow to derive for each candidate, and so is stored beside the analysis."""

    embedding: Embedding
    keys: bytes
    hubness: float
    spread: float
    has_harmony: bool

    def __post_init__(self) -> None:
        self.embedding.flags.writeable = False

    def __reduce__(self) -> tuple[type["Summary"], tuple[object, ...]]:
        return Summary, tuple(vars(self).values())


def summarise(analysis: Analysis, model: Model | None = None) -> Summary:
    """Needs no audio, so a new model can update an index."""
    model = model or shipped_model()
    hubness, spread = hub_correction(hub_traits(analysis, model), model)
    return Summary(
        embed(analysis.chroma, model),
        likely_keys(analysis.chroma),
        float(hubness),
        float(spread),
        has_harmony(analysis),
    )


@dataclass(eq=False)
class Features:
    """An analysis and its summary, with views that are made when first needed."""

    analysis: Analysis
    summary: Summary
    _views: dict[int, Floats] = field(default_factory=dict, repr=False)
    _profile: Floats | None = field(default=None, repr=False)

    @classmethod
    def of(cls, analysis: Analysis) -> "Features":
        return cls(analysis, summarise(analysis))

    def __reduce__(self) -> tuple[type["Features"], tuple[Analysis, Summary]]:
        return Features, (self.analysis, self.summary)

    def warnings(self, name: str) -> list[str]:
        """What a user should know of the recording called `name`."""
        causes = list(self.analysis.warnings)
        if not self.summary.has_harmony:
            causes.append(
                "has no changing harmony (noise, a drone or one chord): it matches nothing"
            )
        return [f"{name}: {cause}" for cause in causes]

    def view(self, level: int) -> Floats:
        """The harmonic view whose frames are `view_step(level)` stored frames long."""
        if level not in self._views:
            self._views[level] = harmonic_view(self.analysis.chroma, view_step(level))
        return self._views[level]

    def profile(self) -> Floats:
        """The chord profile of all three registers."""
        # Not a cached_property: in Python 3.11 that holds one lock for all instances.
        if self._profile is None:
            self._profile = chord_profile(self.view(0))
        return self._profile


def view_step(level: int) -> float:
    """Each level's frames are √2 times as long as the last's."""
    return float(VIEW_STEP * 2 ** (level / 2))
