"""Programs that were written against the first release keep working.

Its lists in tests/fixtures were made by running that release, and are never made again.
"""

import json
import re

from typer.testing import CliRunner

from coverindex.cli.app import app
from tests.music import ROOT, write_sketch
from tools.public_surface import surface

FIRST = ROOT / "tests" / "fixtures" / "release-0.1"


def test_no_name_argument_flag_or_field_is_lost():
    def spelt_out(lines):
        """A line for each choice of an option, since there may be more by now."""
        parts = (line.partition(" of ") for line in lines)
        return {(head, choice) for head, _, choices in parts for choice in choices.split("|")}

    first, now = (FIRST / "surface.txt").read_text().splitlines(), surface()
    assert sorted(spelt_out(first) - spelt_out(now)) == []

    def required(lines):
        return {line for line in lines if line.endswith(" required")}

    # Results are made by the package, so only they may gain fields that have no default.
    called = re.compile(
        r"python (Index|RemoteIndex|compare|evaluate|Audio|Chroma|FeatureOptions)\b"
    )
    new = filter(called.match, required(now) - required(first))
    assert [line for line in new if line.partition("(")[0] in first] == []


def test_no_json_key_is_lost(tmp_path, monkeypatch):
    def keys(value, path=""):
        if isinstance(value, dict):
            return {key for name, inner in value.items() for key in keys(inner, f"{path}.{name}")}
        if isinstance(value, list):
            return {f"{path}[]"}.union(*(keys(inner, f"{path}[]") for inner in value))
        kinds = {str: "text", bool: "flag", type(None): "null"}
        return {f"{path}: {kinds.get(type(value), 'number')}"}

    monkeypatch.chdir(tmp_path)
    rows = ["path,id,work"]
    for seed, take in (0, 0), (0, 1), (1, 0), (1, 1):
        write_sketch(f"{seed}{take}.npz", seed, 2 * take, take)
        rows.append(f"{seed}{take}.npz,{seed}{take},w{seed}")
    (tmp_path / "list.csv").write_text("\n".join([*rows, "missing.npz,x,w0"]))
    lost = {}
    for command, expected in json.loads((FIRST / "json-keys.json").read_text()).items():
        lines = CliRunner().invoke(app, [*command.split(), "--json"]).stdout.splitlines()
        lost[command] = set(expected).difference(*(keys(json.loads(line)) for line in lines))
    assert {command: missing for command, missing in lost.items() if missing} == {}


def test_the_floors_of_compiled_libraries_work_with_numpy_2():
    """These are the first releases of each that were built for it."""
    floors = dict(re.findall(r'"([\w-]+)>=([\d.]+)', (ROOT / "pyproject.toml").read_text()))
    for name, least in {"h5py": (3, 11), "matplotlib": (3, 8, 4), "scipy": (1, 13)}.items():
        assert tuple(map(int, floors[name].split("."))) >= least
