import base64
import csv
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from typer.testing import CliRunner

from coverindex import InputError, UsageError
from coverindex.cli.app import app
from coverindex.methods.registry import FAMILIES
from coverindex.sources.manifests.lists import read_list

HOSTILE = "=1+1<script>alert(1)</script>\x1b[2J"


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_a_run_with_every_output_and_a_bad_file(sketches, cache, tmp_path):
    # The labels are wrong, so that the hostile id is among the worst queries.
    rows = [("0a", HOSTILE, "x"), ("1a", "b", "x"), ("0b", "c", ""), ("gone", "d", "x")]
    with open(tmp_path / "m.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["path", "id", "work"])
        writer.writerows((sketches / f"{name}.npz", *rest) for name, *rest in rows)
    done = command(
        *("evaluate", tmp_path / "m.csv", "--method", "fused", "--method", "ncd:filter=1"),
        *("--cache", cache, "--workers", 1, "--json", "--report", tmp_path / "r.html"),
        *("--per-query", tmp_path / "q.csv", "--matrices", tmp_path / "matrices"),
    )
    assert done.exit_code == 1
    assert "gone.npz: no such file" in done.stderr
    fused, ncd = map(json.loads, done.stdout.splitlines())
    assert (fused["method"], fused["queries"], fused["tracks"]) == ("fused", 2, 3)
    assert fused["friedman"]["mean_rank"] + ncd["friedman"]["mean_rank"] == 3

    with open(tmp_path / "q.csv", newline="") as file:
        first = next(csv.DictReader(file))
    assert first["query"] == "'" + HOSTILE.replace("\x1b", r"\x1b")
    assert (first["ranks"], first["nearest_unrelated"]) == ("2", "c")
    with np.load(tmp_path / "matrices" / "ncd_filter=1.npz") as matrix:
        assert matrix["distances"].shape == (2, 3)
        assert matrix["tracks"].tolist() == [HOSTILE, "b", "c"]

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert first["query"][1:] in texts
    assert not {"script", "link"} & {tag for tag, _ in tags}
    pictures = [more["src"].split(";base64,") for _, more in tags if "src" in more]
    assert [kind for kind, _ in pictures] == ["data:image/svg+xml"] * 2 + ["data:image/png"] * 2
    for _, chart in pictures[:2]:  # Each has a curve in the colour of each method's swatch.
        colours = [more["stroke"] for tag, more in tags if tag == "path"]
        assert [base64.b64decode(chart).decode().count(colour) for colour in colours] == [1, 1]


def test_the_table(sketches, cache):
    done = command("evaluate", sketches / "labels.csv", "--cache", cache, "--shortlist", 3)
    header, row = done.stdout.splitlines()[1:]
    assert done.exit_code == 0
    assert header.endswith("prefilter recall")
    assert row.split()[:2] == ["fused", "1.000"]


def test_bad_destinations_are_refused_before_the_run(sketches, tmp_path):
    manifest = sketches / "labels.csv"
    with pytest.raises(InputError, match="its folder does not exist"):
        command("evaluate", manifest, "--report", tmp_path / "no" / "r.html")
    with pytest.raises(UsageError, match="is an input"):
        command("evaluate", manifest, "--per-query", manifest)


def test_methods_lists_options_and_sources():
    listed = {
        one["method"]: one
        for one in map(json.loads, command("methods", "--json").stdout.splitlines())
    }
    assert list(listed) == list(FAMILIES)
    assert listed["hpcp-dtw"]["needs_audio"]
    assert not listed["ncd"]["needs_audio"]
    assert "Jensen and others 2008" in command("methods").stdout
    assert "duplication=6" in command("methods", "ncd").stdout


@pytest.mark.parametrize(("method", "last"), [("fused", "gone"), ("jensen:normalise=on", "2a")])
def test_mirex(method, last, sketches, cache, tmp_path):
    collection = [f"{sketches}/{name}.npz" for name in ("0a", "0b", "1a", "0a", last)]
    (tmp_path / "c.txt").write_text("\n".join(collection))
    (tmp_path / "q.txt").write_text(f"{sketches}/0b.npz\n{sketches}/1b.npz\n")
    lists = tmp_path / "c.txt", tmp_path / "q.txt"
    done = command("mirex", *lists, cache, tmp_path / "out", "--method", method, "--workers", 1)
    assert done.exit_code == (last == "gone")
    lines = (tmp_path / "out").read_text().splitlines()
    assert lines[:7] == [
        f"coverindex {method}",
        *(f"{number}\t{path}" for number, path in enumerate(collection, 1)),
        "Q/R\t1\t2\t3\t4\t5",
    ]
    numbers, distances = np.hsplit(np.loadtxt(lines[7:], delimiter="\t"), [1])
    assert numbers.ravel().tolist() == [2, 6]
    assert np.isfinite(distances).all()
    assert distances.min() == distances[0, 1] == 0
    assert distances[0, 0] == distances[0, 3] < distances[0, 2]
    assert distances[1].argmin() == 2
    assert last != "gone" or distances[1].argmax() == 4


def test_lists_as_people_save_them(sketches, tmp_path, monkeypatch):
    monkeypatch.chdir(sketches)
    (tmp_path / "list").write_text(' 0a.npz \r\n\r\n"others\\10.npz"\r\n', encoding="utf-16")
    files = [file for _, file in read_list(str(tmp_path / "list"))]
    assert files == [str(sketches / "0a.npz"), str(sketches / "others/10.npz")]
    with pytest.raises(InputError, match="not a list of paths"):
        read_list("0a.npz")


def test_a_query_never_imports_the_published_methods():
    code = (
        "import sys, coverindex.cli; from coverindex import Index, compare;"
        "print([name for name in sys.modules if name.startswith('coverindex.methods')])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
