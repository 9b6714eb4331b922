"""Jobs for worker processes, which import them by name."""

import os
import signal
import time
from pathlib import Path


def chore(job):
    if job == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if job == "hang":
        time.sleep(120)
    if isinstance(job, Path):
        if not job.exists():
            job.touch()
            os._exit(7)
        return "second time lucky"
    return 12 // job


def count_to(number, report):
    for done in range(number):
        report(done)
    return number
