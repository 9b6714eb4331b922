"""The installed command, and its handling of errors."""

import json
import subprocess
import sys

import pytest

from coverindex.cli import main
from coverindex.sources.audio.synthesis import compose, perform, write_wav
from tests.music import put, run_command, sketch, sketch_index


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs the command in this process, and gives its status, output and errors."""
    monkeypatch.setattr("warnings.showwarning", None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["coverindex", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def index(songs, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "index"
    done = run_command("add", path, songs / "labels.csv")
    assert (done.returncode, done.stdout) == (0, "8 added, 0 updated, 0 unchanged, 0 failed\n")
    return path


def objects(text):
    return [json.loads(line) for line in text.splitlines()]


def test_help_imports_none_of_the_engine():
    script = "import sys, coverindex.cli; print({'numpy', 'grpc', 'lmdb'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_demo_finds_its_versions_and_says_that_they_are_synthetic(cli):
    status, out, _ = cli("demo")
    assert status == 0
    assert "synthetic" in out and "unknown.wav: no version found" in out
    versions = [line.split()[8:] for line in out.splitlines() if line.split()[1:2] == ["yes"]]
    assert sorted(versions) == [
        [f"lantern-{timbre}", "Synthetic", timbre, "-", "Lantern"] for timbre in ("guitar", "piano")
    ]


def test_query_carries_on_past_bad_inputs(cli, index, songs):
    status, out, err = cli(
        "query",
        index,
        "absent.wav",
        songs / "1a.wav",
        "--id",
        "2b",
        "--id",
        "9z",
        "--top",
        2,
        "--json",
    )
    assert status == 1
    assert "error: absent.wav" in err and "error: 9z: no track" in err
    first, second = objects(out)
    assert (first["query"], second["query"]) == (str(songs / "1a.wav"), "2b")
    found = [(m["rank"], m["id"], m["same_work"], m["transposition"]) for m in first["matches"]]
    assert found == [(1, "1a", True, 0), (2, "1b", True, 3)]


def test_query_prints_a_table_and_says_when_nothing_is_found(cli, index, tmp_path):
    _, out, _ = cli("query", index, "--id", "0a", "--top", 3)
    assert out.splitlines()[0] == "0a: 2 recordings of this work in 8 tracks"
    assert [line.split()[1] for line in out.splitlines()[2:5]] == ["yes", "yes", "no"]
    write_wav(tmp_path / "new.wav", perform(compose(77)))
    status, out, _ = cli("query", index, tmp_path / "new.wav")
    assert status == 0 and "no version found" in out


def test_compare(cli, songs):
    [result] = objects(cli("compare", songs / "0a.wav", songs / "0b.wav", "--json")[1])
    assert (result["same_work"], result["transposition"]) == (True, 3)
    assert set(result["components"]) == {
        "alignment",
        "chord_profile",
        "ncd",
        "embedding",
        "segments",
        "melody",
        "judge",
    }
    assert "same work     no" in cli("compare", songs / "0a.wav", songs / "1b.wav")[1]


def test_group_list_info_and_verify(cli, index):
    groups = objects(cli("group", index, "--json")[1])
    assert [[t["id"] for t in g["tracks"]] for g in groups] == [
        [f"{n}a", f"{n}b"] for n in range(4)
    ]
    assert "Group 4: 2 versions" in cli("group", index)[1]
    assert len(objects(cli("list", index, "--json")[1])) == 8
    assert "song3" in cli("list", index)[1]
    [facts] = objects(cli("info", index, "--json")[1])
    assert (facts["tracks"], facts["format_version"]) == (8, 2)
    assert cli("verify", index)[:2] == (0, "8 tracks checked, 0 damaged\n")


def test_backup_merge_and_remove(cli, index, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cli("backup", index, "copy")[:2] == (0, "8 tracks copied to copy\n")
    with sketch_index(tmp_path / "more", 0) as more:
        put(more, {str(tmp_path / "file.npz"): sketch(0)})
    assert objects(cli("merge", "all", "copy", "more", "--shards", 2, "--json")[1])[0]["added"] == 9
    status, out, _ = cli("remove", "all", "0a", "file.npz", "nobody", "--json")
    assert status == 1
    assert objects(out) == [{"removed": ["0a", str(tmp_path / "file.npz")], "missing": ["nobody"]}]
    assert cli("merge", "new", "typo")[0] == 1
    assert not (tmp_path / "new").exists()


def test_add_lists_each_bad_file_with_its_cause(cli, tmp_path):
    (tmp_path / "empty.mp3").touch()
    write_wav(tmp_path / "silent.wav", 0 * perform(compose(0), structure="A"))
    write_wav(tmp_path / "good.wav", perform(compose(0), structure="A"))
    status, out, err = cli("add", tmp_path / "index", *tmp_path.glob("*.*"))
    assert (status, out) == (1, "1 added, 0 updated, 0 unchanged, 2 failed\n")
    assert "empty.mp3: the file is empty" in err and "silent.wav: is silent" in err


def test_users_text_cannot_drive_the_terminal(cli, tmp_path):
    name = "\x1b[2J[bold]caf\udce9\n\u202e"
    with sketch_index(tmp_path, 0) as index:
        put(index, {name: sketch(0)})
    for command in ["list"], ["query", "--id", name], ["remove", name + "x"]:
        _, out, err = cli(command[0], tmp_path, *command[1:])
        assert r"\x1b[2J[bold]caf\udce9\n\u202e" in out + err
        assert "\x1b" not in out + err
    assert objects(cli("list", tmp_path, "--json")[1])[0]["id"] == name


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["query", "{index}"], 2, "give a FILE"),
        (["query", "{index}", "a.wav", "--method", "best"], 2, "one of fused"),
        (["query", "{index}", "a.wav", "--top", "0"], 2, "--top"),
        (["query", "{index}", "a.wav", "--exhaustive", "--shortlist", "5"], 2, "no shortlist"),
        (["info", "{index}/nothing"], 1, "no index here"),
        (["info", "{index}/data.mdb"], 1, "is a file"),
        (["verify", "grpc://localhost:1"], 2, "needs the index's folder"),
        (["backup", "{index}", "s3://bucket"], 2, "needs the index's folder"),
        (["info", "localhost:50051"], 2, "grpc://localhost:50051"),
        (["add", "{index}/new", "typo"], 1, "typo: no such file"),
        (["query", "{index}", "{index}/coverindex.json"], 1, "it is text"),
        (["evaluate", "a.csv", "--distractors", "b.csv", "--per-query", "b.csv"], 2, "an input"),
        (["evaluate", "a.csv", "--report", "b", "--per-query", "b"], 2, "another output"),
        (["demo", "--keep", "{index}"], 2, "already exists"),
    ],
)
def test_errors_have_their_status(cli, index, arguments, status, message):
    found, out, err = cli(*(argument.format(index=index) for argument in arguments))
    assert (found, out) == (status, "")
    assert message in err
