"""The folder of results that a command leaves."""

import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxocc.errors import InputError
from jaxocc.inference.export import write_csv
from jaxocc.inference.fit import Fit, load
from jaxocc.inference.guard import holding
from jaxocc.inference.runtime import release_memory

CHECKPOINT = "checkpoint.zip"  # is there for as long as the run is unfinished
_RESULTS = ("fit.nc", "summary.csv", "report.html")


def claim_folder(out: Path, overwrite: bool) -> None:
    """Make sure, before a long fit, that its results can be written and that none will be lost."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}. Choose another with --out.") from None
    if not os.access(out, os.W_OK):
        raise InputError(f"Cannot write in {out}. Choose another folder with --out.")
    if not overwrite and (present := [name for name in _RESULTS if (out / name).exists()]):
        raise InputError(f"{out} already holds {present[0]}. Choose another folder with --out, or add --overwrite.")


def _unfinished(out: Path, checkpoint: Path) -> bool:
    """A checkpoint that the config names outlasts its run, so then the results themselves must say."""
    if checkpoint == out / CHECKPOINT or not checkpoint.exists():
        return checkpoint.exists()
    return (out / "fit.nc").exists() and load(out / "fit.nc")._header["run"]["out_of_time"]


@contextmanager
def holding_folder(out: Path, overwrite: bool, checkpoint: Path) -> Iterator[None]:
    """Claim it, and keep other runs out. An unfinished run may replace the results that it left."""
    claim_folder(out, True)
    with holding(out / ".lock", out):
        claim_folder(out, overwrite or _unfinished(out, checkpoint))
        for name in _RESULTS:
            for stale in out.glob(f".{name}.*.partial"):
                stale.unlink()
        yield


def unused(path: Path, inputs: tuple[str, ...]) -> Path:
    """`path`, or else the first of path-2, path-3, ... that holds no results and none of the files in `inputs`."""
    names = (path if number == 1 else Path(f"{path.resolve()}-{number}") for number in itertools.count(1))
    return next(name for name in names if not any((name / file).exists() for file in (*_RESULTS, CHECKPOINT, *inputs)))


def write_results(fit: Fit, out: Path) -> None:
    fit.save(out / "fit.nc")
    release_memory()
    tables = {"summary.csv": fit.summary().reset_index(), **fit.model._files(fit)}
    for name, frame in tables.items():
        write_csv([frame], out / name)
    release_memory()
    report = fit.report(out / "report.html")
    if fit.method != "map":
        print(fit.check()._verdict)
    print(f"Wrote fit.nc, {', '.join(tables)} and report.html in {out}")
    print(f"Open the report: {report.resolve()}")
