"""LMDB environments: one for each folder in a process, shared by its threads, growing as needed."""

import errno
import math
import os
import shutil
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

import lmdb

from coverindex import held_files
from coverindex.errors import StoreError, WorkerError
from coverindex.parallel.processes import Worker
from coverindex.platform import maps
from coverindex.platform.files import errno_of, file_size_limit, identity, is_writable
from coverindex.platform.locks import size_lock
from coverindex.platform.machine import memory_bytes
from coverindex.platform.paths import unprefixed
from coverindex.platform.processes import after_fork
from coverindex.storage import layout

_Result = TypeVar("_Result")
Tables = dict[str, Any]  # LMDB's handles, by name.

DATA_FILE, LOCK_FILE = layout.DATA_FILE, layout.LOCK_FILE
_LONG_TRANSACTION_SECONDS = 2.0
_LEAVING_SECONDS = 5.0  # The longest that a process may take to let go of the files.
_MAX_READERS = 2048
_FULL_DISK_BYTES = 1 << 20
_HINTS = {
    errno.EAGAIN: "another process with this process id has it open. LMDB's locks go by process "
    "id, so containers that share an index must share their pid namespace (docker run --pid)",
    errno.EMFILE: layout.TOO_MANY_FILES,
}

_open: dict[Hashable, "Environment"] = {}
_open_lock = threading.RLock()


def _renew_lock() -> None:
    global _open_lock
    _open_lock = threading.RLock()


# A thread that held the lock does not exist in a forked child.
after_fork(_renew_lock)


class Environment:
    """One folder's open LMDB files. Get one with `acquire`, and `release` it each time."""

    def __init__(self, path: Path, create: bool = False) -> None:
        self.path, self._users = path, 0
        self._map_lock = _MapLock()
        self._process = os.getpid()
        files = [path / name for name in (DATA_FILE, LOCK_FILE)]
        self.writable = all(is_writable(f if f.exists() else path) for f in [path, *files])
        if not create and not (files[0].is_file() and files[0].stat().st_size):
            raise StoreError(f"{path}: its {DATA_FILE} is missing or empty")
        with self._errors(), self._sizing(), held_files.holding(files) as self._held:
            length = 0 if create else self._checked_length()
            self._lmdb = _open_lmdb(
                path,
                map_size=maps.first_map_size(0 if create else files[0].stat().st_size),
                max_dbs=len(layout.TABLES),
                max_readers=_MAX_READERS,
                mode=0o666,
                create=False,
                readonly=not self.writable,
                lock=self.writable,
                readahead=create or _fits_in_memory(files[0]),
            )
            try:
                if self.writable and files[0].stat().st_size < length:
                    with self._lmdb.begin(write=True):  # As a lock. The next need not check again.
                        os.truncate(files[0], max(length, files[0].stat().st_size))
                self._tables: Tables = {}
                for name in layout.TABLES:
                    try:
                        self._tables[name] = self._lmdb.open_db(name.encode(), create=create)
                    except lmdb.NotFoundError:
                        if name in layout.REQUIRED_TABLES:
                            raise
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
        """Open the folder, or share what is open: opening it twice would break LMDB's locks."""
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
    def read(self) -> Iterator[tuple[lmdb.Transaction, Tables]]:
        """A read transaction. Its buffers are views of the file, valid until it ends."""
        self.check_process()
        with self._errors():
            while True:
                tables = self._tables  # A transaction may use only handles older than itself.
                absent = [name for name in layout.TABLES if name not in tables and self.writable]
                with self._map_lock.shared():
                    try:
                        transaction, outgrown = self._lmdb.begin(buffers=True), 0
                    except lmdb.MapResizedError:
                        outgrown = self._lmdb.info()["map_size"]
                    else:
                        with transaction:
                            if not any(transaction.get(name.encode()) for name in absent):
                                yield transaction, tables
                                return
                if outgrown:
                    self._grow(outgrown)
                else:  # Another process has created a table, and a write opens it.
                    self.write(lambda *_: None)

    def write(self, change: Callable[[lmdb.Transaction, Tables], _Result]) -> _Result:
        """Commit all of `change` or none. It is called again if the map had to grow."""
        self.check_process()
        if not self.writable:
            raise StoreError(f"{self.path}: is read-only")
        if self.is_replaced():
            raise StoreError(f"{self.path}: was moved, deleted or replaced; open it again")
        with self._errors(writing=True):
            while True:
                try:
                    with self._map_lock.shared():
                        size = self._lmdb.info()["map_size"]
                        self._lmdb.reader_check()  # A dead reader would keep old pages in use.
                        with self._lmdb.begin(write=True, buffers=True) as transaction:
                            tables = self._tables | {
                                name: self._lmdb.open_db(name.encode(), transaction)
                                for name in layout.TABLES
                                if name not in self._tables
                            }
                            result = change(transaction, tables)
                            self._mark_format(transaction, tables)
                        self._tables = tables
                        return result
                except (lmdb.MapFullError, lmdb.MapResizedError):
                    self._grow(size)

    def _mark_format(self, transaction: lmdb.Transaction, tables: Tables) -> None:
        """Shut out the older releases, before committing a record that they would lose."""
        newer = (table for name, table in tables.items() if name in layout.FORMAT_2_TABLES)
        if any(transaction.stat(table)["entries"] for table in newer):
            marker = layout.read_marker(self.path)
            if marker and marker.format_version < layout.FORMAT_VERSION:
                layout.write_marker(self.path, 1)

    def copy_to(self, folder: Path) -> None:
        """Write a consistent, compact copy, while others go on writing.

        Raises `OSError` if the copy cannot be written.
        """
        with self.read() as (transaction, _):
            target = _for_lmdb(folder)
            try:
                self._lmdb.copy(target, compact=True, txn=transaction)
            except lmdb.Error as error:
                raise (_write_error(error, folder) or error) from None

    def release_pages(self) -> None:
        """Take the file's pages out of this process's resident memory. The system keeps them.

        The thread must hold no transaction.
        """
        with self.read():  # So that the map cannot move, and leave its addresses to other memory.
            maps.release_pages(self.path / DATA_FILE)

    def _grow(self, outgrown: int) -> None:
        with self._map_lock.alone(), self._sizing():
            if self._lmdb.info()["map_size"] == outgrown:  # Or another thread has done it.
                file_size = (self.path / DATA_FILE).stat().st_size
                self._lmdb.set_mapsize(maps.next_map_size(file_size, outgrown))

    def _sizing(self) -> AbstractContextManager[None]:
        return size_lock(self.path) if self.writable else nullcontext()

    def _checked_length(self) -> int:
        """Return the bytes that the file should have. Refuse it if it is truncated.

        Reading a page beyond its end would kill the process. A sound file can be short too, if its
        last pages were freed before they were written; so another process reads all that is in
        use, to tell which it is. This comes before opening, since Windows then lengthens the file.
        """
        with _open_lmdb(self.path, readonly=True, lock=False) as probe:
            length: int = (probe.info()["last_pgno"] + 1) * probe.stat()["psize"]
        if (self.path / DATA_FILE).stat().st_size < length:
            try:
                with closing(Worker()) as worker:
                    worker.call(_read_every_page, self.path, self.writable)
            except WorkerError:
                cause = f"its {DATA_FILE} is truncated; restore it from a backup"
                raise StoreError(f"{self.path}: {cause}") from None
        return length

    @contextmanager
    def _errors(self, *, writing: bool = False) -> Iterator[None]:
        try:
            yield
        except lmdb.Error as error:
            if writing and (failed := _write_error(error, self.path)):
                raise StoreError(
                    f"{self.path / DATA_FILE}: cannot be written: {failed.strerror}. The index is "
                    "intact, without this change; make room, and run the command again"
                ) from None
            hint = _HINTS.get(_errno(error))
            cause = f"the store cannot be used: {error}" + (f"; {hint}" if hint else "")
            raise StoreError(f"{self.path}: {cause}") from None


def _errno(error: lmdb.Error) -> int:
    return errno_of(getattr(error, "code", 0))


def _write_error(error: lmdb.Error, folder: Path) -> OSError | None:
    """The system's error behind `error`, if that is a failure to write into `folder`."""
    code, limit = _errno(error), file_size_limit()
    at_limit = f"it has reached the limit of {limit:,} bytes (ulimit -f)"
    # A copy bypasses the cache, and such a write is invalid if the limit cuts it inside a block.
    if limit < math.inf and code == errno.EINVAL:
        return OSError(errno.EFBIG, at_limit)
    if code not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO):
        return None
    cause = os.strerror(code)
    with suppress(OSError):  # LMDB reports a write that fell short as an I/O error.
        if shutil.disk_usage(folder).free < _FULL_DISK_BYTES:
            cause = "the disk is full"
        elif limit <= (folder / DATA_FILE).stat().st_size:
            cause = at_limit
    return OSError(code, cause)


def _fits_in_memory(data: Path) -> bool:
    """Whether the file fits. If not, reading ahead would push out the pages that queries need."""
    return 2 * data.stat().st_size < memory_bytes()


def _identity(path: Path) -> Hashable:
    try:
        return identity(path / DATA_FILE)
    except OSError:
        return None


def _for_lmdb(folder: Path) -> Any:
    """As bytes, since text would have to be UTF-8. LMDB adds a "/", which no prefix allows."""
    return os.fsencode(unprefixed(str(folder)))


def _open_lmdb(path: Path, **options: Any) -> lmdb.Environment:
    """Open the files in LMDB 0.9's format, whatever the library's default.

    On Windows and macOS, LMDB's mutexes have names, and go with their last user. A process that
    opens the files just as that one leaves does not find them, and must start again.
    """
    deadline = time.monotonic() + _LEAVING_SECONDS
    while True:
        try:
            return lmdb.open(_for_lmdb(path), lib_version=0, **options)
        except lmdb.Error as error:
            is_race = _errno(error) == errno.ENOENT and (path / LOCK_FILE).exists()
            if not is_race or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def _read_every_page(path: Path, lock: bool) -> None:
    with _open_lmdb(path, readonly=True, lock=lock) as store, open(os.devnull, "wb") as out:
        store.copyfd(out.fileno(), compact=True)


class _MapLock:
    """Lets transactions pass together, and resizing or closing the map pass alone.

    New transactions wait for a resize, so that it gets its turn; but not while it is itself held
    up by a long one. A thread must not pass twice at once.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._inside: list[float] = []  # When each transaction began, oldest first.
        self._waiting = 0

    @contextmanager
    def shared(self) -> Iterator[None]:
        with self._changed:
            while self._waiting and not self._held_up():
                self._changed.wait(_LONG_TRANSACTION_SECONDS / 10)
            self._inside.append(began := time.monotonic())
        try:
            yield
        finally:
            with self._changed:
                self._inside.remove(began)
                self._changed.notify_all()

    def _held_up(self) -> bool:
        return bool(self._inside) and time.monotonic() > self._inside[0] + _LONG_TRANSACTION_SECONDS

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
