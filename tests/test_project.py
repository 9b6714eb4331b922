"""The manual's examples run, and imports run one way."""

import ast
import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.music import COMMAND, ROOT, run_command

LAYERS = [
    "sources",
    "features",
    "distance",
    "comparison",
    "storage",
    "search",
    "index",
    "methods",
    "evaluation",
    "service",
    "cli",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert run_command("demo", "--keep", folder).returncode == 0
    shutil.copy(folder / "songs.csv", folder / "labels.csv")
    (folder / "other-music").mkdir()
    shutil.copy(folder / "unknown.wav", folder / "other-music")
    return folder


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md", "docs/evaluation.md"])
def test_the_examples_run(demo, tmp_path, page):
    folder = shutil.copytree(demo, tmp_path / "demo")
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [line for line in lines if re.match(r"coverindex (?!demo|mirex|serve)", line)]
    assert commands
    scripts = [["bash", "-ec", "\n".join(commands)]]
    scripts += [[sys.executable, "-c", block] for block in blocks(page, "python")]
    environment = os.environ | {"PATH": f"{COMMAND.parent}:{os.environ['PATH']}"}
    for script in scripts:
        done = subprocess.run(script, cwd=folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w-]", "", h.replace(" ", "-")) for h in headings]


def test_a_package_imports_only_from_those_above_it():
    for path in (ROOT / "coverindex").rglob("*.py"):
        package = path.relative_to(ROOT).parts[1]
        if package in ("__init__.py", "__main__.py"):
            continue
        below = LAYERS[LAYERS.index(package) + 1 :] if package in LAYERS else LAYERS
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("coverindex."):
                assert node.module.split(".")[1] not in below, f"{path} imports {node.module}"
