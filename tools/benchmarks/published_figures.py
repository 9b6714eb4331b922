"""The systems of docs/published-methods.md, each with the figure that its paper reports."""

from typing import Any, NamedTuple


class System(NamedTuple):
    method: str
    reported: str
    data: str


def _mixed(table: str, figures: dict[str, float]) -> list[System]:
    return [System(name, f"MAP {map_:.3f}", f"Mixed330, {table}") for name, map_ in figures.items()]


def _chords(table: str, option: str, figures: dict[Any, float]) -> list[System]:
    return _mixed(table, {f"chord-ncd:{option}={value}": map_ for value, map_ in figures.items()})


def _jazz(figures: dict[str, float]) -> list[System]:
    return [System(f"foster-{name}", f"MAP {map_}", "Jazz300") for name, map_ in figures.items()]


def _own(*methods: str) -> list[System]:
    return [System(method, "", "") for method in methods]


SECTIONS = {
    "coverindex": _own("fused", "alignment", "prefilter"),
    "Thesis, chapter 5": [
        *_mixed("Table 5.1", {"chord-ncd": 0.2620}),
        *_chords("Table 5.1", "compressor", {"gzip": 0.1747, "ppm": 0.2786}),
        *_chords(
            "Table 5.3",
            "window",
            {0.743: 0.2207, 0.3715: 0.2620, 0.1858: 0.2323, 0.0929: 0.1620, 0.0464: 0.1269},
        ),
        *_chords("Table 5.5", "chroma-filter", {3: 0.2641, 9: 0.1793}),
        *_chords("Table 5.6", "cens", {5: 0.2240}),
        *_chords("Table 5.7", "beats", {120: 0.2235}),
        *_chords("Table 5.9", "tuning", {"off": 0.2620}),
        *_chords(
            "Table 5.8",
            "key",
            {"none": 0.1681, "relative": 0.2018, "estimate": 0.2444, "brute": 0.2498},
        ),
        *_own("chord-ncd:transpositions=2"),
        *_chords("Table 5.10", "features", {"power": 0.2191}),
        *_chords(
            "Table 5.11",
            "features",
            {"codebook12a": 0.1448, "codebook12b": 0.1866, "codebook24": 0.1957}
            | {"codebook36": 0.1862, "codebook48": 0.1934, "codebook52": 0.1761},
        ),
        *_chords("Table 5.13", "features", {"binary": 0.1463, "chroma-contour": 0.1243}),
        *_chords("Table 5.14", "filter", {3: 0.2668, 9: 0.2192}),
        *_chords("Table 5.15", "duplication", {2: 0.2421, 6: 0.3654}),
        *_own("chord-ncd:compressor=gzip,duplication=6", "chord-ncd:compressor=ppm,duplication=6"),
        *_mixed("Table 5.18", {"ncd:features=chords": 0.3766}),
    ],
    "Thesis, chapter 6": [
        *_chords(
            "Table 6.1",
            "features",
            {"absolute-melody": 0.1437, "octave-melody": 0.1304}
            | {"melody": 0.1763, "melody-contour": 0.1073},
        ),
        *_chords(
            "Table 6.4",
            "features",
            {"bass": 0.1870, "chroma-melody": 0.1634, "chroma-bass": 0.1618},
        ),
        *_chords(
            "Table 6.5",
            "features",
            {"tuples48": 0.2653, "tuples72": 0.2512, "tuples120": 0.2476, "tuples288": 0.2517},
        ),
        *_chords(
            "Table 6.6", "features=chords+melody,combine", {"concatenate": 0.2513, "merge": 0.2038}
        ),
        *_chords("Table 6.7", "features", {"chords+melody": 0.2821}),
        *_mixed("Table 6.8", {"ncd:features=power": 0.3336, "ncd:features=melody": 0.2503}),
        *_mixed(
            "Table 6.9",
            {"ncd": 0.4105, "ncd:combine=median": 0.3749}
            | {"ncd:combine=min": 0.3792, "ncd:combine=max": 0.3226},
        ),
    ],
    "Qmax": [
        *_mixed("Table 5.18", {"ssa": 0.5432, "sza": 0.5752}),
        *_mixed("5.3.2", {"ssa:feature=chords": 0.3862, "sza:feature=chords": 0.4520}),
    ],
    "Ahonen 2010 and Jensen 2008": [
        System("ahonen2010:features=chords", "MAP 0.356", "750 pieces"),
        System("ahonen2010", "MAP 0.410", "750 pieces"),
        System("jensen", "top-1 0.38", "covers80"),
    ],
    "Foster 2013": [
        *_jazz(
            {
                "discrete": 0.211,
                "discrete:compressor=bzip2": 0.161,
                "discrete:compressor=gzip": 0.218,
                "discrete:distance=ncd": 0.216,
                "discrete:distance=ncd,compressor=bzip2": 0.218,
                "discrete:distance=ncd,compressor=gzip": 0.17,
                "discrete:distance=js": 0.317,
                "continuous": 0.431,
                "continuous:distance=ncd": 0.228,
                "continuous:distance=mse": 0.452,
            }
        ),
        *_own("foster-continuous:normalise=off", "foster-continuous:distance=mse,normalise=off"),
    ],
    "Engelmayer 2011": [
        System("hpcp-xcorr", "top-1 0.26", "covers80"),
        *_own("hpcp-xcorr:whitening=on", "hpcp-xcorr:transient-removal=on"),
        *_own("hpcp-xcorr:key=oti", "hpcp-xcorr:high-pass=on", "hpcp-xcorr:key=oti,high-pass=on"),
        System("hpcp-dtw", "top-1 0.08", "covers80"),
        *_own("hpcp-dtw:cost=cosine", "hpcp-dtw:cost=euclidean", "hpcp-dtw:score=cost"),
    ],
    "librosa's chroma": _own(
        "chord-ncd:chroma=cqt", "chord-ncd:chroma=cens", "ssa:chroma=cqt", "ssa:chroma=cens"
    ),
}

# What the thesis claims, the system that should then win, and its rivals: the best of them counts.
CLAIMS = [
    ("Duplication helps bzip2", "chord-ncd:duplication=6", ["chord-ncd"]),
    (
        "Duplication does not help PPM",
        "chord-ncd:compressor=ppm",
        ["chord-ncd:compressor=ppm,duplication=6"],
    ),
    (
        "The HMM beats codebooks",
        "chord-ncd",
        [f"chord-ncd:features=codebook{size}" for size in ("12a", "12b", 24, 36, 48, 52)],
    ),
    ("OTI beats no transposition", "chord-ncd", ["chord-ncd:key=none"]),
    (
        "The mean beats single features",
        "ncd",
        [f"ncd:features={feature}" for feature in ("chords", "power", "melody")],
    ),
    ("Qmax beats NCD", "sza", ["ncd"]),
]
