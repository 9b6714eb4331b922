"""Generates the gRPC stubs from proto/, or checks that the shipped ones match it."""

import argparse
import sys
import tempfile
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).resolve().parent.parent
PACKAGE = "coverindex/service"


def generate(root: Path) -> dict[Path, bytes]:
    """What each stub should hold, by its path from `root`."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"--{kind}_out={folder}" for kind in ("python", "pyi", "grpc_python")]
        # Mapped into the package, so that the stubs import each other by their real names.
        source = [f"-I{PACKAGE}={root / 'proto'}", f"{PACKAGE}/coverindex.proto"]
        if protoc.main(["protoc", *outputs, *source]):
            raise SystemExit("error: proto/coverindex.proto does not compile")
        made = Path(folder).rglob("*.py*")
        return {p.relative_to(folder): p.read_bytes().replace(b"\r\n", b"\n") for p in made}


def stale_stubs(root: Path) -> dict[Path, bytes]:
    """The stubs that are missing or differ, with what they should hold."""
    return {
        path: content
        for path, content in sorted(generate(root).items())
        if not (root / path).exists() or (root / path).read_bytes() != content
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing; fail if out of date")
    check = parser.parse_args().check
    stale = stale_stubs(ROOT)
    for path, content in stale.items():
        if check:
            print(f"{path} is out of date: run python -m tools.generate_stubs", file=sys.stderr)
        else:
            (ROOT / path).write_bytes(content)
            print(f"wrote {path}")
    return int(check and bool(stale))


if __name__ == "__main__":
    sys.exit(main())
