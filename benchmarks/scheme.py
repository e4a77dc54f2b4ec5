"""`jaxocc batch`: the gain from a second worker, and the whole Swedish dragonfly scheme.

    python -m benchmarks.scheme workers dragonflies

`workers` times the command on the same dragonflies with one worker and then two, each pinned to a core of its own
(Linux only). Both clusters are new, and find the program already compiled on disk. The fits have a fixed length.
`dragonflies` times Trend on configs/dragonfly_trends.toml to convergence, with an empty compilation cache. It then
times FastOcc on configs/dragonflies_all.toml, which has a cap on time, at an earlier commit.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import pandas as pd

from benchmarks import cases
from benchmarks.measure import checked_out, time_command


def _config(folder: Path, species: list[str], sweeps: int) -> Path:
    sections = (
        '[data]\ndataset = "swedish_dragonflies"',
        f"[model]\nspecies = {json.dumps(species)}",
        f"[fit]\nseed = 1\nchains = 1\nwarmup = {sweeps}\ndraws = {sweeps}",
        "[batch]\nkeep = []",
    )
    (folder / "run.toml").write_text("\n".join(sections))
    return folder / "run.toml"


def _on_pinned_workers(count: int, config: Path, out: Path) -> tuple[float, float]:
    """The command's seconds, and those after it has read the records. It and the scheduler are not pinned."""
    from distributed import Client, LocalCluster

    every = sorted(os.sched_getaffinity(0))
    if len(every) < count:
        raise SystemExit(f"This needs {count} cores.")
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    flags = ["--no-nanny", "--nthreads=1", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    with LocalCluster(n_workers=0, host="127.0.0.1", silence_logs=logging.ERROR, **options) as cluster:
        address = cluster.scheduler_address
        worker = [sys.executable, "-m", "distributed.cli.dask_worker", address, *flags]
        same = os.environ | {"PYTHONHASHSEED": "6640"}  # as dask sets for the workers that it starts
        started = [
            subprocess.Popen(["taskset", "-c", str(core), *worker], env=same, stderr=subprocess.DEVNULL)
            for core in every[:count]
        ]
        try:
            with Client(address) as client:
                client.wait_for_workers(count, timeout=120)
            command = time_command(["batch", str(config), "--out", str(out), "--scheduler", address])
        finally:
            for process in started:
                process.kill()
                process.wait()
    if command.status:
        raise SystemExit(f"The command exited with {command.status}.")
    return command.seconds, (out / "overview.html").stat().st_mtime - (out / "batch.json").stat().st_mtime


def workers(folder: Path, options: argparse.Namespace) -> None:
    from jaxocc import datasets

    lists = datasets.load("swedish_dragonflies")._lists
    species = list(lists.counts.nlargest(options.species).index)
    _on_pinned_workers(1, _config(folder, species[:1], 1), folder / "compiled")
    config = _config(folder, species, options.sweeps)
    one, two = (_on_pinned_workers(count, config, folder / f"workers-{count}") for count in (1, 2))
    same = len({(folder / f"workers-{count}" / "index.csv").read_text() for count in (1, 2)}) == 1
    print(f"{len(species)} species, with {'the same' if same else 'DIFFERENT'} indices from one worker and from two")
    for label, slow, fast in zip(("The whole command", "Once the records are read"), one, two, strict=True):
        print(f"{label}: {slow:.0f} s against {fast:.0f} s, or {slow / fast:.2f} times as fast")
    for count in (1, 2):
        seconds = pd.read_csv(folder / f"workers-{count}" / "species.csv")["seconds"]
        print(f"Seconds a species with {count}: {seconds.sort_values().round().astype(int).to_list()}")


def _timed_batch(name: str, text: str, folder: Path, **environment: str) -> tuple[float, pd.DataFrame]:
    (config := folder / f"{name}.toml").write_text(text)
    arguments = ["batch", str(config), "--out", str(folder / name), "--overwrite"]
    command = time_command(arguments, JAXOCC_CACHE=str(folder / f"{name}-cache"), **environment)
    table = pd.read_csv(folder / name / "species.csv").set_index("species")
    print(
        f"{name}: exits {command.status}; {command.seconds / 60:.1f} min; {command.peak_gb:.2f} GB in the largest "
        f"process; {table['status'].value_counts().to_dict()}; seconds a species: "
        f"{table['seconds'].quantile([0, 0.5, 1]).round().to_list()}",
        flush=True,
    )
    return command.seconds, table.dropna(subset="seconds")


def dragonflies(folder: Path, options: argparse.Namespace) -> None:
    from jaxocc import datasets
    from jaxocc.cache import cache_folder

    datasets.load("swedish_dragonflies")  # downloads what is missing, which is not to be timed
    data, folder = {"JAXOCC_DATA": os.environ.get("JAXOCC_DATA") or str(cache_folder("data"))}, options.out or folder
    ours, theirs = (
        (cases.ROOT / "configs" / f"{name}.toml").read_text() for name in ("dragonfly_trends", "dragonflies_all")
    )
    seconds, trends = _timed_batch("Trend", ours, folder, **data)
    some = list(trends.sort_values("records").index[options.every // 2 :: options.every])
    theirs = theirs.replace("[fit]", f"species = {json.dumps(some)}\n[fit]")
    with checked_out(options.commit) as earlier, chdir(earlier):
        then, fastocc = _timed_batch("FastOcc", theirs, folder, PYTHONPATH=str(earlier), **data)
    ratio = trends["seconds"][some].sum() / fastocc["seconds"].sum() if options.every > 1 else seconds / then
    print(f"On {len(some)} species, Trend takes {ratio:.2f} times as long as FastOcc did at {options.commit}")


def main() -> None:
    benchmarks = {"workers": workers, "dragonflies": dragonflies}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", choices=list(benchmarks))
    parser.add_argument("--species", type=int, default=16, help="for `workers`: how many")
    parser.add_argument("--sweeps", type=int, default=300, help="for `workers`: the warm-up's sweeps, and the draws")
    parser.add_argument("--commit", default="93a4ccf", help="for `dragonflies`: that of FastOcc")
    parser.add_argument("--every", type=int, default=1, help="for `dragonflies`: give FastOcc one species in so many")
    parser.add_argument("--out", type=Path, help="for `dragonflies`: keep the results in this folder")
    options = parser.parse_args()
    for name in options.names:
        with tempfile.TemporaryDirectory() as scratch:
            benchmarks[name](Path(scratch), options)


if __name__ == "__main__":
    main()
