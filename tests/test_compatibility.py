"""Programs that were written against any release keep working.

Each release's lists in tests/fixtures were made by running that release, and are never made again.
"""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from coverindex.cli.app import app
from tests.music import ROOT, progression, write_sketch
from tools.public_surface import surface

RELEASES = sorted((ROOT / "tests" / "fixtures").glob("release-*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def test_every_earlier_release_has_its_lists():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    major, minor, _ = version.split(".")
    earlier = {f"release-{major}.{number}" for number in range(1, int(minor))}
    assert earlier <= {folder.name for folder in RELEASES}


@each_release
def test_no_name_argument_flag_or_field_is_lost(release):
    def spelt_out(lines):
        """A line for each choice of an option, since there may be more by now."""
        parts = (line.partition(" of ") for line in lines)
        return {(head, choice) for head, _, choices in parts for choice in choices.split("|")}

    then, now = (release / "surface.txt").read_text().splitlines(), surface()
    assert sorted(spelt_out(then) - spelt_out(now)) == []

    def required(lines):
        return {line for line in lines if line.endswith(" required")}

    # Results are made by the package, so only they may gain fields that have no default.
    called = re.compile(
        r"python (Index|RemoteIndex|compare|evaluate|Audio|Chroma|FeatureOptions)\b"
    )
    new = filter(called.match, required(now) - required(then))
    assert [line for line in new if line.partition("(")[0] in then] == []


def keys(value, path=""):
    """The path and the type of every value in some JSON."""
    if isinstance(value, dict):
        return {key for name, inner in value.items() for key in keys(inner, f"{path}.{name}")}
    if isinstance(value, list):
        return {f"{path}[]"}.union(*(keys(inner, f"{path}[]") for inner in value))
    kinds = {str: "text", bool: "flag", type(None): "null"}
    return {f"{path}: {kinds.get(type(value), 'number')}"}


def printed_keys(commands):
    """The keys of each command, run in order on inputs that are put in the current folder."""
    rows = ["path,id,work"]
    for seed, take in (0, 0), (0, 1), (1, 0), (1, 1):
        write_sketch(f"{seed}{take}.npz", seed, 2 * take, take)
        rows.append(f"{seed}{take}.npz,{seed}{take},w{seed}")
    Path("list.csv").write_text("\n".join([*rows, "missing.npz,x,w0"]))
    concert = np.concatenate([progression(seed, 5, 2).chroma for seed in (0, 1)])
    np.savez("concert.npz", chroma=concert, frame_rate=2)
    Path("folder").mkdir()
    write_sketch("folder/new.npz", 2)
    Path("folder/damaged.npz").write_bytes(b"PK")
    found = {}
    for command in commands:
        lines = CliRunner().invoke(app, [*command.split(), "--json"]).stdout.splitlines()
        found[command] = set().union(*(keys(json.loads(line)) for line in lines))
    return found


@each_release
def test_no_json_key_is_lost(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expected = json.loads((release / "json-keys.json").read_text())
    lost = {
        command: set(expected[command]) - now for command, now in printed_keys(expected).items()
    }
    assert {command: missing for command, missing in lost.items() if missing} == {}
