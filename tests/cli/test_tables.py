"""Tables in a pipe and in terminals of every width."""

import os
import subprocess

import pytest
from rich.cells import cell_len

from coverindex.cli.tables import Copyable, table_lines
from tests.music import COMMAND, progression, run_command, sketch_index
from tests.systems import needs

ID = "/music/Nine Inch Nails/13  Hurt.flac"
ROWS = [
    ("#", "same work", "in query", "id", "artist and title"),
    (1, "yes", "0:21-1:20", Copyable(ID), "Nine Inch Nails - Hurt (live at the end of a tour)"),
    (2, "no (chords only)", "-", Copyable("b"), "美空ひばり - 川の流れのように"),
    (3, "no", "-", Copyable("c"), ""),
]


def test_a_table_with_room_has_a_line_for_each_row():
    lines = list(table_lines(ROWS))
    assert lines == list(table_lines(ROWS, 200))
    assert lines[0].index("id") == lines[1].index(ID) == lines[3].index("c")
    assert len(lines) == len(ROWS)


@pytest.mark.parametrize("room", [20, 30, 40, 60, 80, 100])
def test_a_narrow_table_fits_and_loses_nothing(room):
    lines = list(table_lines(ROWS, room))
    assert all(cell_len(line) <= room or line == ID for line in lines)
    assert " ".join(lines).split() == " ".join(table_lines(ROWS)).split()
    assert any(ID in line for line in lines)


@needs("POSIX")
def test_a_query_fits_its_terminal_and_names_artist_and_title(tmp_path):
    import pty
    import termios

    with sketch_index(tmp_path / "index", 2) as index:
        metadata = {"artist": "The Triads", "title": "Forty Chords in No Particular Order"}
        index.add_recording(ID, progression(0, 2, 1), metadata=metadata)
    arguments = ["query", tmp_path / "index", "--id", "0"]
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 72))
    environment = {key: value for key, value in os.environ.items() if key != "COLUMNS"}
    subprocess.run([COMMAND, *arguments], stdout=theirs, env=environment, check=True)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        shown = terminal.read(4096).decode()
    piped = run_command(*arguments).stdout
    assert max(map(len, shown.splitlines())) <= 72
    assert ID in shown and shown.split() == piped.split()
    assert f"{ID}  The Triads - Forty Chords in No Particular Order\n" in piped
