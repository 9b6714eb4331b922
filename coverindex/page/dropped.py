"""Holds the files that are dropped on the page, so that they can be played and searched again.

A file is known by the SHA-256 of its bytes, so its decisions come back when it is dropped again.
The latest few stay as temporary files. One that has a decision is kept with the review.
"""

import hashlib
import shutil
import threading
from pathlib import Path

from coverindex.errors import InputError
from coverindex.index.decisions import FILE
from coverindex.outputs import atomic_write
from coverindex.page.refs import RecordingRef
from coverindex.service.settings import MAX_RECENT_UPLOADS, Settings
from coverindex.service.uploads import Upload


class DroppedFiles:
    """The dropped files of one server. Those with decisions go into the folder `kept`."""

    def __init__(self, kept: Path, settings: Settings) -> None:
        self._kept, self._max_bytes = kept, settings.max_upload_mib << 20
        self._latest: dict[str, Upload] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        """Delete the files that have no decision."""
        for upload in self._latest.values():
            upload.close()

    def adopt(self, upload: Upload) -> RecordingRef:
        """Take over a whole upload, and delete the oldest until all fit the limit of one."""
        with open(upload.path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        with self._lock:
            latest = self._latest
            wanted, spare = upload, latest.pop(digest, None)
            if spare:
                if spare.path.suffix == upload.path.suffix:  # A job may be about to open it.
                    wanted, spare = spare, upload
                spare.close()
            latest[digest] = wanted
            while (
                len(latest) > MAX_RECENT_UPLOADS
                or sum(one.size for one in latest.values()) > self._max_bytes
            ):
                latest.pop(next(iter(latest))).close()
        return RecordingRef(FILE, digest, name=upload.name)

    def path(self, ref: RecordingRef) -> Path:
        """Return where the file is. Raises `InputError` if the server has it no longer."""
        upload = self._latest.get(ref.id)
        if path := self.kept_path(ref) or (upload and upload.path):
            return path
        raise InputError(ref.name or ref.id, "the server no longer has this file; drop it again")

    def kept_path(self, ref: RecordingRef) -> Path | None:
        """Return where the file is, if it has been kept."""
        return next(self._kept.glob(f"{ref.id}*"), None)

    def keep(self, ref: RecordingRef) -> None:
        """Copy the file to where it outlives the server, whole or not at all."""
        if (source := self.path(ref)).parent == self._kept:
            return
        try:
            self._kept.mkdir(exist_ok=True)
            with atomic_write(self._kept / f"{ref.id}{source.suffix}") as temporary:
                shutil.copyfile(source, temporary)
        except OSError as error:
            raise InputError(ref.name, f"cannot be kept: {error.strerror}") from None
