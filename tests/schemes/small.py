"""A small scheme whose model compiles quickly, and clusters on loopback to run it on."""

import json
import logging
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from scipy.special import expit
from typer.testing import CliRunner

from jaxocc.cli.main import app

NASTY = "=Odd <img src=x onerror=alert(1)> bug"
SLOPES = {"Rising darter": 0.7, "Falling hawker": -0.7, NASTY: 0.0}
OFF = dict.fromkeys(["season_effect", "site_effect", "detection_season_effect"], False)
MODEL = {"kind": "fastocc", "occupancy": "scale(season)", "detection": "1", "spatial": "none", **OFF}
FIT = {"seed": 1, "chains": 2, "warmup": 60, "target_ess": 100}


def records():
    """Every visit has a record of the skimmer, so that all are known. The emerald has three."""
    rng = np.random.default_rng(0)
    site, year, day = (each.ravel() for each in np.indices((40, 4, 3)))
    dates = [f"{2011 + a}-06-{10 + b}" for a, b in zip(year, day, strict=True)]
    visits = pd.DataFrame({"x": 400_500 + 1000 * (site % 8), "y": 200_500 + 1000 * (site // 8), "date": dates})
    seen = {"Constant skimmer": site >= 0, "Rare emerald": np.arange(len(site)) < 3}
    for name, slope in SLOPES.items():
        occupied = rng.random((40, 4)) < expit(slope * (np.arange(4) - 1.5))
        seen[name] = occupied[site, year] & (rng.random(len(site)) < 0.6)
    return pd.concat([visits[found].assign(species=name) for name, found in seen.items()])


class Project:
    def __init__(self, folder):
        self.folder, self.config = folder, folder / "run.toml"
        records().to_csv(folder / "records.csv", index=False)
        self.write()

    def write(self, data=None, **changes):
        """A value of None removes a key."""
        sections = {
            "data": data or {"records": "records.csv"},
            "model": MODEL | {"species": [*SLOPES, "Rare emerald"]},
            "fit": FIT,
            "batch": {"keep": []},
        }
        lines = []
        for name, keys in sections.items():
            if (change := changes.get(name, {})) is not None:
                given = (keys | change).items()
                lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in given if value is not None)]
        self.config.write_text("\n".join(lines))

    def run(self, *flags, out="out", command="batch"):
        arguments = [command, str(self.config), "--out", str(self.folder / out), *flags]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    def table(self, name="species", out="out"):
        table = pd.read_csv(self.folder / out / f"{name}.csv")
        return table.set_index(table["species"].str.removeprefix("'")) if name == "species" else table

    def results(self, out):
        """All that should not depend on how the work was shared out."""
        texts = [(self.folder / out / f"{name}.csv").read_text() for name in ("index", "indicator")]
        return [self.table(out=out).drop(columns="seconds").to_csv(), *texts]


@contextmanager
def scheduler(workers=0):
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options = {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=workers, threads_per_worker=1, processes=False, **loopback, **options) as cluster:
        yield cluster


def start_worker(address, folder, preload):
    """A process that runs the code `preload` first. Nothing starts it again if it dies."""
    folder.mkdir()
    lines = ["import sys", f"sys.path.insert(0, {str(Path(__file__).parents[2])!r})", preload]
    code = "\n".join([*lines, "from distributed.cli.dask_worker import main", "main()"])
    flags = ["--no-nanny", "--nthreads=1", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    return subprocess.Popen([sys.executable, "-c", code, address, *flags, f"--local-directory={folder}"], cwd=folder)


@contextmanager
def worker_processes(folder, count, preload=""):
    """Yields a scheduler's address, and a list of its workers to which more may be added."""
    with scheduler() as cluster:
        address = cluster.scheduler_address
        processes = [start_worker(address, folder / f"worker-{number}", preload) for number in range(count)]
        try:
            if count:
                with Client(address, set_as_default=False) as client:
                    client.wait_for_workers(count, timeout=300)
            yield address, processes
        finally:
            for process in processes:
                process.kill()
                process.wait()
