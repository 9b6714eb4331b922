"""Finding the recordings under a folder."""

import errno
import os
import re
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path

from coverindex.errors import InputError
from coverindex.platform.files import identity
from coverindex.platform.paths import openable
from coverindex.sources.feature_files.reading import is_feature_file
from coverindex.sources.files import (
    AUDIO_SUFFIXES,
    INDEX_MARKER,
    describe,
    has_audio_signature,
    read_head,
    suffix_of,
)
from coverindex.sources.midi.reading import is_midi
from coverindex.sources.text import is_text

# Named one by one, because a leading dot also starts "...And Justice for All".
_SYSTEM_FOLDER = re.compile(
    r"""\.git.* | \.AppleDouble | __MACOSX | @eaDir | \.@__thumb  # Metadata and thumbnails.
    | lost\+found | System\ Volume\ Information  # Only the system may list these.
    | \.Trash.* | \$RECYCLE\.BIN | [\#@.]recycle | Network\ Trash\ Folder  # Recycle bins.
    | [\#.]snapshots? | @Recently-Snapshot | \.zfs | \.stversions  # Old versions of files.
    """,
    re.IGNORECASE | re.VERBOSE,
)
_HOME_TRASH = "/.local/share/Trash"
_UNFINISHED = frozenset({".part", ".crdownload", ".tmp"})
_ALSO_TYPESCRIPT = frozenset({".ts", ".mts"})


def scan_folder(
    root: str, *, scores: bool = False, skipped: Counter[str] | None = None
) -> Iterator[str | InputError]:
    """The paths of recordings in a fixed order, and the folders that could not be read.

    MIDI files are among them if `scores` is set. Other files are counted in `skipped`, by
    extension. Indexes are not entered.
    """
    seen = set()
    pending = deque([root])
    while pending:
        folder = pending.popleft()
        try:
            if (known := identity(folder)) in seen:
                continue
            seen.add(known)
            with os.scandir(folder) as listing:
                items = sorted(listing, key=lambda item: item.name)
        except OSError as error:
            yield InputError(folder, describe(error))
            continue
        if _is_index({item.name for item in items}):
            continue
        inner: list[str] = []
        for item in items:
            if item.name.startswith("._"):
                continue
            path = openable(item.path)
            if not _is_folder(item):
                if _is_recording(path) or (scores and _is_midi(path)):
                    yield path
                elif skipped is not None:
                    skipped[suffix_of(item.name)] += 1
            elif not (_SYSTEM_FOLDER.fullmatch(item.name) or path.endswith(_HOME_TRASH)):
                # Links wait until last, so that a file's id is its real path where possible.
                (pending if item.is_symlink() else inner).append(path)
        pending.extendleft(reversed(inner))


def _is_index(names: set[str]) -> bool:
    return INDEX_MARKER in names and not names.isdisjoint({"data.mdb", "shard-000"})


def _is_midi(path: str) -> bool:
    return suffix_of(path) not in _UNFINISHED and is_midi(Path(path))


def _is_folder(item: os.DirEntry[str]) -> bool:
    try:
        return item.is_dir()
    except OSError as error:  # It may be one, so its listing must fail; unless it links to itself.
        return error.errno not in (errno.ELOOP, errno.ENOTDIR)


def _is_recording(path: str) -> bool:
    suffix = suffix_of(path)
    if suffix in _ALSO_TYPESCRIPT:
        head = read_head(path, 512)
        return bool(head) and not is_text(head)
    if suffix in AUDIO_SUFFIXES or is_feature_file(Path(path)):
        return True
    return suffix not in _UNFINISHED and has_audio_signature(read_head(path, 16))
