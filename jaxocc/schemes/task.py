"""What a worker does for one species. It needs none of the client's files, and sends its own back.

A scheduler imports this module to read a task, so the heavy imports wait until one runs.
"""

import os
import tempfile
import time
import traceback
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxocc._version import __version__
from jaxocc.errors import InputError, JaxoccWarning, SamplingError

if TYPE_CHECKING:
    from jaxocc.likelihoods.static import Static
    from jaxocc.occupancy.fit import OccupancyFit
    from jaxocc.occupancy.model import Occupancy
    from jaxocc.surveys.surveys import Surveys

_MOST_SHAPES = 4  # whose compiled programs a worker holds in memory
_shapes: set[Any] = set()


@dataclass(frozen=True)
class Job:
    species: str
    model: dict[str, Any]
    fit: dict[str, Any]  # with the species' own seed
    notes: list[str]
    keep: list[str]
    checkpoint: str  # on the client, in a folder whose name is this run's alone
    version: str  # the client's
    kind: str = "fastocc"
    shared: dict[str, Any] = field(default_factory=dict)
    regions: str | None = None
    cells: Any = None


class Outcome(NamedTuple):
    facts: dict[str, Any]  # `status` and `reason`; and for a fit, the rest of its row and what a rerun asks
    arrays: dict[str, Any]
    files: dict[str, bytes]

    @classmethod
    def failed(cls, reason: str, trace: str | None = None) -> "Outcome":
        return cls({"status": "failed", "reason": reason}, {}, {"error.txt": trace.encode()} if trace else {})


def run_job(surveys: "Surveys", job: Job) -> Outcome:
    if job.version != __version__:
        raise InputError(f"A worker has jaxocc {__version__}, and the client {job.version}.")
    _limit_threads()
    warnings.filterwarnings("ignore", category=JaxoccWarning)  # they are in the report
    try:
        return _fit_species(surveys, job)
    except (InputError, SamplingError) as error:
        return Outcome.failed(str(error))
    except Exception as error:
        return Outcome.failed(f"{type(error).__name__}: {error}", traceback.format_exc())


def _limit_threads() -> None:
    """One core for a species, on any worker: the number of threads changes the rounding of sums, and so the draws."""
    from distributed import get_worker

    if (each := os.environ.setdefault("JAXOCC_CORES", "1")).isdecimal():
        os.environ.setdefault("PJRT_NPROC", str(int(each) * get_worker().state.nthreads))  # XLA reads it as it starts


def _fit_species(surveys: "Surveys", job: Job) -> Outcome:
    from jaxocc.engine.runtime import reuse_memory
    from jaxocc.fitting.registry import classes
    from jaxocc.schemes.summary import summarised

    reuse_memory()
    began, model = time.monotonic(), classes(job.kind)[0]._given(job.shared, surveys, species=job.species, **job.model)
    model._keep_notes(job.notes)
    _limit_programs(model._sampling().data.static)
    fit = _sample(model, job)
    files, table, (found, arrays) = (
        _files(fit, job.keep),
        fit._result.shortfalls,
        summarised(fit, job.regions, job.cells),
    )
    cautions = [fit.check()._verdict] if "report.html" in job.keep and fit.check().serious else []
    facts = {
        "status": "converged" if fit.converged else "unconverged",
        **found,
        "reason": found.get("reason", "") if fit.converged else _shortfall(fit),
        "max_r_hat": float(table["r_hat"].max()),
        "min_ess": float(table["ess_bulk"].min()),
        "cautions": " ".join([*cautions, *fit._result.cautions]),
        "seed": fit.seed,
        "seconds": round(time.monotonic() - began, 1),
        "out_of_time": bool(fit._record.run.out_of_time) and not fit.converged,
    }
    return Outcome(facts, arrays, files)


def _limit_programs(results: "Static") -> None:
    """Species share a program, unless each has its own months or missing results. Those would pile up."""
    import jax

    shape = len(results.seen), len(results.found)
    if shape not in _shapes and len(_shapes) >= _MOST_SHAPES:
        jax.clear_caches()
        _shapes.clear()
    _shapes.add(shape)


def _sample(model: "Occupancy", job: Job) -> "OccupancyFit":
    from jaxocc.storage.checkpoint import ChangedError

    path = Path(job.checkpoint)
    checkpoint = path if _usable(path) else None
    try:
        return model.fit(**job.fit, progress=False, checkpoint=checkpoint)
    except ChangedError:
        path.unlink()
        return model.fit(**job.fit, progress=False, checkpoint=checkpoint)


def _usable(checkpoint: Path) -> bool:
    """Whether this worker sees the client's folder, and no worker that was given up for lost still writes the file."""
    from jaxocc.storage.guard import holding

    if not (checkpoint.is_absolute() and os.path.isdir(checkpoint.parent)):
        return False
    try:
        with holding(checkpoint.with_name(f".{checkpoint.name}.lock"), checkpoint):
            return True
    except InputError:
        return False


def _shortfall(fit: "OccupancyFit") -> str:
    table, run = fit._result.shortfalls, fit._record.run
    if not run.warmed_up:
        return "Time ran out in the warm-up. Raise max_minutes."
    failing = table[table["factor"] > 1]
    name = failing["factor"].idxmax()
    worst = f"the worst is {name} (R-hat {failing['r_hat'][name]:.3f}, ESS {failing['ess_bulk'][name]:.0f})"
    cure = "Time ran out: raise max_minutes." if run.out_of_time else "Leave draws unset to run until convergence."
    return f"{len(failing)} of {len(table)} parameters fall short; {worst}. {cure}"


def _files(fit: "OccupancyFit", keep: list[str]) -> dict[str, bytes]:
    from jaxocc.engine.runtime import release_memory
    from jaxocc.storage.export import write_csv

    tables = {"summary.csv": fit.summary().reset_index(), "index.csv": fit.index()}
    tables |= {"occupancy.csv": fit._tables()["occupancy.csv"]} if "occupancy.csv" in keep else {}
    with tempfile.TemporaryDirectory(prefix="jaxocc-") as scratch:
        folder = Path(scratch)
        for name, frame in tables.items():
            write_csv([frame], folder / name)
        for name, write in (("fit.nc", fit.save), ("report.html", fit.report)):
            if name in keep:
                write(folder / name)
                release_memory()
        return {path.name: path.read_bytes() for path in folder.iterdir()}
