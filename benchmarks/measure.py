"""Running things in a process of their own, so that time and peak memory are theirs alone."""

import json
import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
_GB = (1 if sys.platform == "darwin" else 1024) / 1e9  # in a unit of `ru_maxrss`


def peak_gb() -> float:
    """This process's peak resident memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _GB


def _in_new_process(function: Callable[..., T], *args: Any) -> T:
    """It has the cores of the thread that calls this."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def on_cores(count: int, function: Callable[..., T], *args: Any) -> T:
    """Call a function in a new process that has only so many cores. Linux only."""
    every = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(every)[:count])
    try:
        return _in_new_process(function, *args)
    finally:
        os.sched_setaffinity(0, every)


def in_processes(workers: int, function: Callable[[Any], T], items: Sequence[Any], apart: bool) -> list[T]:
    """Give each item to a new process, so many at once. Under Linux, `apart` deals the cores out among those."""
    cores = sorted(os.sched_getaffinity(0)) if apart and sys.platform == "linux" else []
    shares = [cores[number::workers] for number in range(workers)]
    pin = (lambda: os.sched_setaffinity(0, shares.pop())) if cores else None
    with ThreadPoolExecutor(workers, initializer=pin) as pool:
        return list(pool.map(partial(_in_new_process, function), items))


def side_by_side(script: str, arguments: Sequence[Any], *entrants: tuple[str, Path]) -> list[Any]:
    """The JSON that a script prints under each Python and in each folder. They run at once, on a core each."""
    processes = [
        subprocess.Popen(
            ["taskset", "-c", str(core), python, "-c", script, *map(str, arguments)], cwd=root, stdout=subprocess.PIPE
        )
        for core, (python, root) in zip(sorted(os.sched_getaffinity(0))[: len(entrants)], entrants, strict=True)
    ]
    return [json.loads(process.communicate()[0]) for process in processes]


def has_r_package(package: str, rscript: str = "Rscript") -> bool:
    """If not, it says that there is no peer."""
    loading = [rscript, "-e", f"library({package})"]
    if not (found := bool(shutil.which(rscript)) and not subprocess.call(loading, stderr=subprocess.DEVNULL)):
        print(f"R's {package} is not installed, so there is no peer.")
    return found


def median_and_range(values: Sequence[float]) -> str:
    middle, low, high = (f"{value:,.{2 if value < 10 else 1}f}" for value in (median(values), min(values), max(values)))
    return f"{middle} ({low} to {high})" if len(values) > 1 else middle


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with the package as it was."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxocc"], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


class Command(NamedTuple):
    status: int
    seconds: float
    peak_gb: float


def time_command(arguments: list[str], root: Path | None = None, /, **environment: str) -> Command:
    """`jaxocc`, from starting Python to its exit. `root` holds the package, if it is not this one."""
    # A child counts the memory of the process that forks it, so a small one does that
    launch = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); "
        "status = subprocess.call(sys.argv[1:], stdout=2); "
        "print(status, time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", launch, sys.executable, "-c", "from jaxocc.cli.main import app; app()", *arguments]
    status, seconds, peak = subprocess.check_output(command, cwd=root, env=os.environ | environment).split()
    return Command(int(status), float(seconds), int(peak) * _GB)
