"""Starts child processes that outlast a stop signal but not their parent, and follows forks."""

import ctypes
import os
import signal
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from multiprocessing import connection
from typing import Any

Process = subprocess.Popen[bytes]
Connection = Any  # One end of a `multiprocessing.Pipe`, whose class differs between systems.

if sys.platform == "win32":
    # Nothing can send SIGTERM there. Service managers send Ctrl-C or Ctrl-Break.
    STOP_SIGNALS = signal.SIGINT, signal.SIGBREAK
else:
    STOP_SIGNALS = signal.SIGINT, signal.SIGTERM


def after_fork(mend: Callable[[], object]) -> None:
    """Call `mend` in every forked child, to renew the locks and pools whose threads it lacks."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=mend)


def start_child(command: list[str], environment: Mapping[str, str]) -> tuple[Process, Connection]:
    """Start a command that calls `join_parent`, and return it with a connection to it.

    It never sees Ctrl-C or SIGTERM: systemd sends those to every process of a service, and the
    parent needs its children to drain. It ends when its `stdin` is closed, or this process dies.
    """
    ours, theirs = connection.Pipe()

    def start(**options: Any) -> Process:
        return subprocess.Popen(
            [*command, str(theirs.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            env=environment,
            **options,
        )

    with theirs:
        if sys.platform == "win32":
            os.set_handle_inheritable(theirs.fileno(), True)
            handles = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [theirs.fileno()]})
            flags = subprocess.CREATE_NEW_PROCESS_GROUP
            with _children_in_job():
                return start(startupinfo=handles, creationflags=flags), ours
        else:
            before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # The child's too.
            try:
                return start(pass_fds=[theirs.fileno()], process_group=0), ours
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)


if sys.platform == "win32":
    _kernel = ctypes.WinDLL("kernel32")
    _kernel.CreateJobObjectW.restype = ctypes.c_ssize_t
    _END_WITH_JOB, _CHILDREN_LEAVE = 0x2000, 0x1000
    _starting = threading.Lock()

    @contextmanager
    def _children_in_job() -> Iterator[None]:
        """Have Windows end the children that start in this block, once this process has ended.

        One whose parent is killed while it is being made would else never run, and never end.
        """
        with _starting:
            _set_limits(_job(), _END_WITH_JOB)
            try:
                yield
            finally:  # Other children, such as a browser, are none of our business.
                _set_limits(_job(), _END_WITH_JOB | _CHILDREN_LEAVE)

    @cache
    def _job() -> ctypes.c_ssize_t:
        """Return a job object that holds this process, and that only its end closes."""
        job = ctypes.c_ssize_t(_kernel.CreateJobObjectW(None, None))
        _kernel.AssignProcessToJobObject(job, ctypes.c_ssize_t(-1))
        return job

    def _set_limits(job: ctypes.c_ssize_t, flags: int) -> None:
        limits = struct.pack("16xI124x", flags)  # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, class 9.
        _kernel.SetInformationJobObject(job, 9, limits, len(limits))


def join_parent() -> Connection:
    """In a process of `start_child`: return the connection, and from now on end with the parent."""
    # On Windows, loading a library touches standard input, and would wait for a read of it.
    lifeline = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)

    def end_with_parent() -> None:
        os.read(lifeline, 1)  # Nothing is ever written.
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
        return connection.PipeConnection(int(sys.argv[-1]))
    else:
        return connection.Connection(int(sys.argv[-1]))


def describe_exit(status: int) -> str:
    """Return how a process ended. A crash is a signal, or on Windows a code such as 0xC0000005."""
    if status < 0:
        return signal.strsignal(-status) or "a signal"
    return f"exit status {status}" if status < 256 else f"exit status 0x{status:08X}"
