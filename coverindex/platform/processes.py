"""Starts child processes that outlast a stop signal but not their parent, and follows forks."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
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
            return start(startupinfo=handles, creationflags=flags), ours
        else:
            before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)  # The child's too.
            try:
                return start(pass_fds=[theirs.fileno()], process_group=0), ours
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, before)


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
