"""Running things in a process of their own, so that time and peak memory are theirs alone."""

import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


def peak_gb(usage: resource.struct_rusage | None = None) -> float:
    """Peak resident memory, of this process by default."""
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def on_one_core(function: Callable[..., T], *args: Any) -> T:
    """Call a function in a new process that has a single core. Linux only."""
    every = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(every)})
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *args).result()
    finally:
        os.sched_setaffinity(0, every)


class Command(NamedTuple):
    status: int
    seconds: float
    cpu_seconds: float
    peak_gb: float

    def __str__(self) -> str:
        return f"exit {self.status}, {self.seconds:,.0f} s ({self.cpu_seconds:,.0f} s of CPU), {self.peak_gb:.2f} GB"


def time_fit(config: Path, out: Path, cache: Path) -> Command:
    """`jaxocc fit`, from starting Python to the finished report."""
    command = [sys.executable, "-c", "from jaxocc.cli.main import app; app()", "fit", str(config), "--out", str(out)]
    began = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, env=os.environ | {"JAXOCC_CACHE": str(cache)}).pid, 0)
    seconds = time.perf_counter() - began
    return Command(os.waitstatus_to_exitcode(status), seconds, usage.ru_utime + usage.ru_stime, peak_gb(usage))
