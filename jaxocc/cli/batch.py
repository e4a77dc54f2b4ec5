"""`jaxocc batch`: from a config to the results of every species."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxocc.cli.messages import say_stopped
from jaxocc.engine.devices import choose_device
from jaxocc.errors import InputError, counted, listing
from jaxocc.schemes import cluster, published, shared
from jaxocc.schemes.batch import Batch
from jaxocc.schemes.config import read_config
from jaxocc.schemes.dispatch import Dispatch
from jaxocc.schemes.folder import TABLES, holding_folder
from jaxocc.schemes.overview import tally, write_overview
from jaxocc.schemes.scheme import Scheme
from jaxocc.schemes.task import Job
from jaxocc.storage.guard import Signals
from jaxocc.storage.outputs import SHARED, Outputs

if TYPE_CHECKING:
    from distributed import Client


class Shortfall(NamedTuple):
    failed: bool
    out_of_time: bool


def _say(text: object) -> None:
    print(text, flush=True)


def run_batch(path: Path, out: Path, scheduler: str | None, workers: int | None, overwrite: bool) -> Shortfall:
    if scheduler is not None and workers is not None:
        raise InputError("--workers sizes the local cluster, and --scheduler uses another as it is. Give only one.")
    cluster.require_distributed()
    config = read_config(path)
    with ExitStack() as stack:
        # The cluster is checked before the data, which may take minutes to read
        client = None if scheduler is None else stack.enter_context(cluster.connected(scheduler))
        gpus = [] if client else cluster.claim_gpus(config.fit["device"])
        if not client and not gpus and config.fit["device"] == "gpu":
            choose_device("gpu")
        scheme = Scheme.read(config, out / SHARED)
        if gpus and config.fit["device"] == "auto" and not scheme.gains_from(len(gpus)):
            gpus = []
        outputs = Outputs(out, "batch", overwrite, config.input_files)
        tables = published.FILES if config.publishes else ()
        more = [*tables, *[SHARED] * bool(scheme.shared)]
        batch = Batch(scheme, stack.enter_context(holding_folder(outputs, scheme.inputs(), config.fit["seed"], more)))
        shared.save(scheme.config.kind, scheme.shared, scheme.surveys, out / SHARED)
        jobs = batch.jobs()
        for job in jobs:
            batch.folder.claim(job.species, job.keep)
        _announce(batch, jobs)
        if jobs:
            if client is None:
                _fit(batch, jobs, cluster.local(cluster.plan_workers(workers, len(jobs), scheme.footprint(), gpus)))
            else:
                _fit(batch, jobs, nullcontext(client))
        species, page = write_overview(batch)
    _say(tally(species))
    again = "the same command" + " without --overwrite" * overwrite
    if failed := list(species["species"][species["status"] == "failed"]):
        _say(f"Failed: {listing(failed)}. species.csv says why, and {again} tries them again.")
    if late := [name for name, each in batch.outcomes.items() if each.facts.get("out_of_time")]:
        _say(f"Out of time: {listing(late)}. Raise max_minutes under [fit], and {again} carries them on.")
    _say(f"Wrote {', '.join([*TABLES[:-1], *tables])} and overview.html in {out}")
    _say(f"Open the overview: {page.resolve()}")
    return Shortfall(bool(failed), bool(late))


def _announce(batch: Batch, jobs: list[Job]) -> None:
    scheme = batch.scheme
    _say(scheme.surveys)
    for text in scheme.news:
        _say(f"Note: {text}")
    _say(
        f"Of {counted(len(scheme.species), 'species')}, {len(batch.wanted):,} have enough records "
        f"(min_records is {scheme.config.min_records}): {len(batch.outcomes):,} done before, {len(jobs):,} to fit."
    )


def _fit(batch: Batch, jobs: list[Job], connecting: AbstractContextManager["Client"]) -> None:
    """A signal waits while a cluster starts or closes, since dask cannot be interrupted cleanly then."""
    try:
        with Signals() as signals, connecting as client:
            for job, outcome in Dispatch(client, batch.scheme.surveys, signals, _say).outcomes(jobs):
                batch.record(job.species, outcome)
                facts = outcome.facts
                took = f" in {facts['seconds']:,.0f} s" if "seconds" in facts else ""
                done = f"[{len(batch.outcomes)}/{len(batch.wanted)}]"
                _say(f"{done} {job.species}: {facts['status']}{took}. {facts['reason']}".rstrip())
    except (KeyboardInterrupt, SystemExit, OSError, InputError) as error:
        done = f"{len(batch.outcomes):,} of {counted(len(batch.wanted), 'species')}"
        say_stopped(error, f"Stopped after {done}. The same command does the rest.")
        raise
