"""The client imports without what Windows lacks."""

import subprocess
import sys

_AS_WINDOWS = """
import os, sys, concurrent.futures.thread, logging, random, grpc, numpy, typer
for name in "register_at_fork", "fork", "sched_getaffinity", "sysconf":
    delattr(os, name)
sys.modules.update(fcntl=None, resource=None)
from coverindex import RemoteIndex
from coverindex.cli import main
sys.argv[1:] = "info", "folder"
main()
"""


def test_the_client_imports_and_a_folder_is_refused_in_words():
    done = subprocess.run([sys.executable, "-c", _AS_WINDOWS], capture_output=True, text=True)
    assert done.stderr.startswith("error: an index's folder cannot be opened on Windows")
