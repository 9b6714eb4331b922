"""Jobs for worker processes, which import them by name."""

import os
import time
from pathlib import Path

import psutil


def chore(job):
    if job == "crash":
        psutil.Process().kill()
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
