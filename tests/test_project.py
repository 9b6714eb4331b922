"""The manual's examples run, and imports run one way."""

import ast
import doctest
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from dataclasses import fields
from pathlib import Path

import librosa
import pytest

import coverindex
from coverindex.scoring.scorer import COMPONENTS
from coverindex.sources.files import AUDIO_SUFFIXES, TRACK_SUFFIXES
from tests.music import COMMAND, ROOT, run_command
from tests.systems import HAS, needs

PACKAGE = Path(coverindex.__file__).parent
LAYERS = [
    "sources",
    "words",
    "features",
    "scoring",
    "comparison",
    "storage",
    "retrieval",
    "timeline",
    "index",
    "methods",
    "evaluation",
    "service",
    "rpc",
    "web",
    "page",
    "cli",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/usage.md",
        "docs/scan.md",
        "docs/evaluation.md",
        "docs/identify.md",
        "docs/works.md",
    ],
)
def test_the_examples_run(demo, tmp_path, page):
    folder = shutil.copytree(demo, tmp_path / "demo")
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [line for line in lines if re.match(r"coverindex (?!demo|mirex|serve|ui)", line)]
    assert commands
    scripts = [[COMMAND, *shlex.split(line, comments=True)[1:]] for line in commands]
    if HAS["bash"]:  # Some have pipes and wildcards.
        scripts = [["bash", "-ec", "\n".join(commands)]]
    else:
        scripts = [script for script in scripts if not {"<", ">", "|", "\\"} & set(script)]
    scripts += [[sys.executable, "-c", block] for block in blocks(page, "python")]
    environment = os.environ | {"PATH": f"{COMMAND.parent}{os.pathsep}{os.environ['PATH']}"}
    for script in scripts:
        done = subprocess.run(script, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def test_the_readme_shows_what_its_query_prints(demo, tmp_path):
    [shown] = re.findall(
        r"prints:\n\n```\n(.*?)\n```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
    )
    assert run_command("add", tmp_path, "songs/", cwd=demo).returncode == 0
    printed = run_command("query", tmp_path, "query.wav", "--top", 3, cwd=demo).stdout
    assert printed.replace(str(demo), "...").replace(os.sep, "/").strip() == shown


def test_the_worked_pair_is_what_compare_gives(demo):
    found = coverindex.compare(demo / "query.wav", demo / "songs/lantern-guitar.wav")
    table = (
        (ROOT / "docs/method.md").read_text("utf-8").split("### A worked pair")[1].split("###")[0]
    )
    rows = {name: rest.split("|") for name, rest in re.findall(r"(?m)^\| `(\w+)` \|(.*)\|$", table)}
    terms = {name: value for name, value in found.contributions.items() if value}
    shown = {name: float(row[-1]) for name, row in rows.items()}
    assert shown == pytest.approx(terms | {"score": found.score}, abs=0.011)
    for name, _, weight, typical in COMPONENTS:
        similarity, *numbers, contribution = map(float, rows[name])
        assert similarity == pytest.approx(found.similarities[name], abs=0.011)
        assert numbers == pytest.approx([typical, weight], abs=0.001)
        assert weight * (similarity - typical) / 0.626 == pytest.approx(contribution, abs=0.03)
    assert f"= {found.e_value:.1e}." in table


def documented():
    finder = doctest.DocTestFinder()
    found = (finder.find(getattr(coverindex, name), name) for name in coverindex.__all__)
    return [test for tests in found for test in tests if test.examples]


@pytest.mark.parametrize("test", documented(), ids=lambda test: test.name)
def test_the_examples_in_docstrings_run(demo, tmp_path, monkeypatch, test):
    """The copy's index names the files of the original, so it is brought up to date first."""
    monkeypatch.chdir(shutil.copytree(demo, tmp_path / "demo"))
    with coverindex.Index("index") as index:
        index.add("songs.csv")
        test.globs = {name: getattr(coverindex, name) for name in coverindex.__all__}
        test.globs |= {"index": index, "os": os, "librosa": librosa}
        assert doctest.DocTestRunner().run(test).failed == 0


def with_free_ports(script):
    with ExitStack() as stack:
        for port in set(re.findall(r"\b(?:878|5005)\d\b", script)):
            free = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            script = re.sub(rf"\b{port}\b", str(free.getsockname()[1]), script)
    return script


@pytest.mark.parametrize(("page", "answers"), [("docs/cluster.md", 1), ("docs/service.md", 2)])
@needs("Linux")
def test_the_examples_with_servers_run(demo, tmp_path, page, answers):
    """The stubs and the clients that use them are run with the tests of the protocol."""
    first, *others = [block for block in blocks(page, "sh") if "protoc" not in block]
    clients = [block for block in blocks(page, "python") if "RemoteIndex" in block]
    script = "".join([first, *(f"python - <<'END'\n{code}END\n" for code in clients), *others])
    # A person would see the scheduler come up before going on.
    wait = r"\g<0>\nuntil (: </dev/tcp/127.0.0.1/\1) 2>/dev/null; do sleep 0.2; done"
    script = with_free_ports(re.sub(r"dask scheduler .*--port (\d+).*&", wait, script))
    two_cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:2]))
    with open(tmp_path / "log", "w") as log:
        shell = subprocess.Popen(
            ["taskset", "-c", two_cores, "bash", "-ec", script],
            cwd=shutil.copytree(demo, tmp_path / "demo"),
            env=os.environ | {"PATH": f"{COMMAND.parent}:{os.environ['PATH']}"},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        status = shell.wait(400)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    output = (tmp_path / "log").read_text("utf-8")
    assert status == 0, output
    assert len(re.findall(r"(?m)^1 .*lantern-", output)) == answers


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w-]", "", h.replace(" ", "-")) for h in headings]


def test_the_manual_names_every_field_of_a_match():
    page = (ROOT / "docs/output.md").read_text("utf-8")
    kinds = coverindex.Match, coverindex.Comparison, coverindex.Occurrence
    assert not [one.name for kind in kinds for one in fields(kind) if f"`{one.name}`" not in page]


def test_the_manual_names_every_format_of_features_and_scores():
    page = (ROOT / "docs/inputs.md").read_text("utf-8")
    assert not [suffix for suffix in TRACK_SUFFIXES - AUDIO_SUFFIXES if f"`{suffix}`" not in page]


def test_a_package_imports_only_from_those_above_it():
    for path in PACKAGE.rglob("*.py"):
        package = path.relative_to(PACKAGE).parts[0]
        if package in ("__init__.py", "__main__.py"):
            continue
        below = LAYERS[LAYERS.index(package) + 1 :] if package in LAYERS else LAYERS
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("coverindex."):
                assert node.module.split(".")[1] not in below, f"{path} imports {node.module}"
