"""LMDB environments: one for each folder in a process, shared by its threads, growing as needed."""

import os
import shutil
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import lmdb

from coverindex import held_files
from coverindex.errors import StoreError, WorkerError
from coverindex.parallel.processes import Worker

_Result = TypeVar("_Result")

DATA_FILE = "data.mdb"
LOCK_FILE = "lock.mdb"
TABLES = ("settings", "ids", "tracks", "analyses", "summaries")
INITIAL_MAP_BYTES = 1 << 30  # Address space only; it doubles whenever it is full.
_MOST_READERS = 2048
_FULL_DISK_BYTES = 1 << 20

_open: dict[tuple[int, int] | None, "Environment"] = {}
_open_lock = threading.RLock()


def _renew_lock() -> None:
    global _open_lock
    _open_lock = threading.RLock()


# A thread that held the lock does not exist in a forked child.
os.register_at_fork(after_in_child=_renew_lock)


class Environment:
    """Get one with `acquire`, and `release` it once for each time."""

    def __init__(self, path: Path, create: bool = False) -> None:
        self.path, self._users = path, 0
        self._map_lock = _MapLock()
        self._process = os.getpid()
        files = [path / name for name in (DATA_FILE, LOCK_FILE)]
        self.writable = all(os.access(f if f.exists() else path, os.W_OK) for f in [path, *files])
        if not create and not (files[0].is_file() and files[0].stat().st_size):
            raise StoreError(f"{path}: its {DATA_FILE} is missing or empty")
        with self._errors(), held_files.holding(files) as self._held:
            self._lmdb = lmdb.open(
                os.fsencode(path),
                map_size=INITIAL_MAP_BYTES,
                max_dbs=len(TABLES),
                max_readers=_MOST_READERS,
                mode=0o666,
                create=False,
                readonly=not self.writable,
                lock=self.writable,
                readahead=create or _fits_in_memory(files[0]),
                lib_version=0,  # LMDB 0.9's file format, whatever the library's default.
            )
            try:
                self._check_length(files[0])
                self.tables = self._open_tables(create)
                self._lmdb.reader_check()
                self._key = _identity(path)
            except BaseException:
                self._lmdb.close()
                raise

    @classmethod
    def create(cls, path: Path) -> None:
        """Make the files and their empty tables."""
        cls(path, create=True)._close()

    @classmethod
    def acquire(cls, path: Path) -> "Environment":
        """LMDB's locks break if one process opens a file twice."""
        with _open_lock:
            environment = _open.get(_identity(path)) or cls(path)
            environment.check_process()
            _open[environment._key] = environment
            environment._users += 1
            return environment

    def is_replaced(self) -> bool:
        """Whether the file that is open is no longer the one at the path."""
        return _identity(self.path) != self._key

    def check_process(self) -> None:
        """Refuse a forked child, which has the parent's handles but not its locks."""
        if self._process != os.getpid():
            raise StoreError(
                f"{self.path}: was open when this process was forked, so it cannot be used here; "
                "close it before forking, or start processes with the 'spawn' method"
            )

    def release(self) -> None:
        if self._process != os.getpid():  # Closing would give up the parent's reader slots.
            return
        with _open_lock:
            self._users -= 1
            if not self._users:
                del _open[self._key]
                with self._map_lock.alone():
                    self._close()

    def _close(self) -> None:
        self._lmdb.close()
        held_files.let_go(self._held)

    @contextmanager
    def read(self) -> Iterator[lmdb.Transaction]:
        """A snapshot. Its buffers are views of the file, valid until it ends."""
        self.check_process()
        with self._errors():
            while True:
                with self._map_lock.shared():
                    try:
                        transaction = self._lmdb.begin(buffers=True)
                    except lmdb.MapResizedError:
                        pass
                    else:
                        with transaction:
                            yield transaction
                        return
                self._grow()

    def write(self, change: Callable[[lmdb.Transaction], _Result]) -> _Result:
        """Commit all of `change` or none. It is called again if the map had to grow."""
        self.check_process()
        if not self.writable:
            raise StoreError(f"{self.path}: is read-only")
        if self.is_replaced():
            raise StoreError(f"{self.path}: was moved, deleted or replaced; open it again")
        with self._errors():
            while True:
                try:
                    with self._map_lock.shared():
                        self._lmdb.reader_check()  # A dead reader would keep old pages in use.
                        with self._lmdb.begin(write=True, buffers=True) as transaction:
                            return change(transaction)
                except (lmdb.MapFullError, lmdb.MapResizedError):
                    self._grow()

    def copy_to(self, folder: Path) -> None:
        """A consistent, compact copy, while others go on writing."""
        with self.read() as snapshot:
            target = os.fsencode(folder)  # Its stubs say text, but that would have to be UTF-8.
            self._lmdb.copy(target, compact=True, txn=snapshot)  # type: ignore[arg-type]

    def _grow(self) -> None:
        with self._map_lock.alone():
            used = (self.path / DATA_FILE).stat().st_size
            self._lmdb.set_mapsize(2 * max(used, self._lmdb.info()["map_size"]))

    def _open_tables(self, create: bool) -> dict[str, object]:
        return {name: self._lmdb.open_db(name.encode(), create=create) for name in TABLES}

    def _check_length(self, data: Path) -> None:
        """Reading a page beyond the end of a truncated file would kill the process.

        A sound file can be short too, if its last pages were freed before they were written; so
        another process reads all that is in use, to tell which it is.
        """
        length = (self._lmdb.info()["last_pgno"] + 1) * self._lmdb.stat()["psize"]
        if data.stat().st_size >= length:
            return
        try:
            with closing(Worker()) as worker:
                worker.call(_read_every_page, self.path, self.writable)
        except WorkerError:
            cause = f"its {DATA_FILE} is truncated; restore it from a backup"
            raise StoreError(f"{self.path}: {cause}") from None
        if self.writable:
            with self._lmdb.begin(write=True):  # As a lock: the next opener need not check again.
                os.truncate(data, max(length, data.stat().st_size))

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except lmdb.Error as error:
            cause = f"the store cannot be used: {error}"
            with suppress(OSError):  # LMDB reports a write that fell short as an I/O error.
                if self.writable and shutil.disk_usage(self.path).free < _FULL_DISK_BYTES:
                    cause += "; the disk is full: free some space, and run the command again"
            raise StoreError(f"{self.path}: {cause}") from None


def _fits_in_memory(data: Path) -> bool:
    """If not, reading ahead of each record would push the pages that queries need out of memory."""
    return 2 * data.stat().st_size < os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        return held_files.identity((path / DATA_FILE).stat())
    except OSError:
        return None


def _read_every_page(path: Path, lock: bool) -> None:
    with (
        lmdb.open(os.fsencode(path), readonly=True, lock=lock) as store,
        open(os.devnull, "wb") as out,
    ):
        store.copyfd(out.fileno(), compact=True)


class _MapLock:
    """Transactions pass together; resizing the map or closing it needs them all to have ended.

    A thread must not pass twice at once.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside = 0
        self._waiting = 0

    @contextmanager
    def shared(self) -> Iterator[None]:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting)
            self._inside += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify_all()

    @contextmanager
    def alone(self) -> Iterator[None]:
        with self._changed:
            self._waiting += 1
            try:
                self._changed.wait_for(lambda: not self._inside)
                yield
            finally:
                self._waiting -= 1
                self._changed.notify_all()
