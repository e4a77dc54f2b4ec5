"""Each model on a GPU against the same machine's CPU: whether the posteriors agree, and the ESS/s of both.

    python -m benchmarks.gpu                                     # small simulated data for each model, in minutes
    python -m benchmarks.gpu national grid                       # for these, the CPU only times a few draws
    python -m benchmarks.gpu run.toml --draws 1000               # a config of your own

It exits 1 if a posterior differs. With no GPU, the GPU's program runs on the CPU, which checks it but times nothing
of interest. Several cases compile at once, but with a GPU only one is timed at a time.
With few cores, that compiling slows the CPU's fits: for an exact ratio, name one case.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import warnings
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks import cases, commands
from benchmarks.measure import in_processes

USUAL: dict[str, cases.Case] = {  # the slowest first
    "fastocc": partial(cases.regional, years=7, spatial="asor"),
    "occupancy": partial(cases.regional, sites=500, kind="occupancy", colonization="gp(x, y)", extinction="habitat"),
    "trend": partial(cases.as_records, scheme=partial(cases.regional, sites=400)),
    "community": partial(cases.many_species, species=20, sites=300),
    "multiocc": partial(cases.community, species=5, sites=200, q=10),
    "multistate": partial(cases.grid, side=15, surveys=5, kernel="isotropic"),
}
OTHERS: dict[str, cases.Case] = {
    "nngp": partial(cases.regional, spatial="nngp"),
    "lattice": partial(cases.regional, years=4, spatial="asor"),
    **commands.CASES,
    "large_multiocc": cases.community,
}
DRAWS = {"multistate": 1000, "community": 500}  # or else 300
# Too large to wait for a CPU: the draws on the GPU, and those by which the CPU carries the same chains on
LARGE = {
    "national": (400, 16),
    "national_nngp": (200, 8),
    "large_multiocc": (1000, 16),
    "niwot_tundra": (500, 16),
    "grid": (1000, 32),
}
FALSE_ALARM = 0.001  # the chance that a case of equal posteriors fails, if its Monte Carlo errors are right


def agreement(one: pd.DataFrame, other: pd.DataFrame) -> tuple[bool, str]:
    """Of two summaries: whether their means and sds differ by no more than Monte Carlo error allows, and how far."""
    gap, log_ratio = (one["mean"] - other["mean"]).abs(), np.log(one["sd"] / other["sd"])
    in_means = gap / np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (one, other)))
    # Twice the variance that a normal's log sd has, to allow for the long tails of scales
    in_sds = log_ratio.abs() / np.sqrt(sum(1 / each[["ess_bulk", "ess_tail"]].min(axis=1) for each in (one, other)))
    worst, allowed = np.max([in_means, in_sds]), norm.isf(FALSE_ALARM / (4 * len(one)))
    text = (
        f"{len(one)} means within {(gap / other['sd']).max():.2f} sd, and sds within "
        f"{np.expm1(log_ratio.abs().max()):.0%}: at most {worst:.1f} Monte Carlo errors, of {allowed:.1f} allowed"
    )
    return bool(worst <= allowed), text


def _describe(label: str, fit: Any, draws: int, compiling: float) -> tuple[float, str]:
    """The ESS/s after warm-up, and a line of figures."""
    seconds, summary = fit.seconds, fit.summary()
    ess = summary["ess_bulk"].min()
    return ess / seconds["sampling"], (
        f"{label}: compiling {compiling:.0f} s, warm-up {seconds['warmup']:.1f} s, {draws:,} draws in "
        f"{seconds['sampling']:.1f} s at {1000 * seconds['sampling'] / draws:.1f} ms; ESS {ess:.0f}, "
        f"R-hat {summary['r_hat'].max():.3f}; {ess / seconds['sampling']:.3g} ESS/s"
    )


def _timed(model: Any, seed: int, turn: Any, **options: Any) -> tuple[Any, float]:
    """A fit, and the seconds of compiling, which does not wait for its turn."""
    compiling = model.fit(seed, **options | {"warmup": 0, "draws": 1}).seconds["compile"]
    with turn:
        return model.fit(seed, **options), compiling


def _on_gpu(model: Any, seed: int, turn: Any, draws: int) -> tuple[str, Any, float]:
    from jaxocc.engine.devices import choose_device
    from jaxocc.sampling.backend import tracing_for

    if (device := choose_device("auto")).platform == "gpu":
        found = _timed(model, seed, turn, draws=draws, device="gpu")
        return f"{device.device_kind}, {device.memory_stats()['peak_bytes_in_use'] / 1e9:.2f} GB", *found
    with tracing_for(gpu=True), mock.patch("jaxocc.engine.devices.batches_chains", return_value=True):
        return "NO GPU; its program on the CPU", *_timed(model, seed, turn, draws=draws)


def contest(name: str, options: argparse.Namespace, turn: Any) -> bool:
    """False if the posteriors differ."""
    from jaxocc.fitting.config import read_config
    from jaxocc.storage.record import Settings

    warnings.simplefilter("ignore")
    case = (OTHERS | USUAL).get(name)
    model = read_config(Path(name))[0] if case is None else cases.model_of(case, options.seed)
    draws, few = LARGE.get(name, (DRAWS.get(model._kind, 300), None))
    draws, few = options.draws or draws, options.cpu_draws or few
    label, fit, compiling = _on_gpu(model, options.seed, turn, draws)
    rate, line = _describe(label, fit, draws, compiling)
    print(f"{name}: {line}; {model._runner(Settings()).footprint.work / 1e6:.0f} MB of work", flush=True)
    if few:
        with turn:
            each = (fit.extend(few, device="cpu").seconds["sampling"] - fit.seconds["sampling"]) / few
        ratio = each * draws / fit.seconds["sampling"]
        print(f"{name}: CPU: {1000 * each:.1f} ms a draw, or {ratio:.3g} times as long", flush=True)
        return True
    peer, compiling = _timed(model, options.seed + 1, turn, draws=draws, device="cpu")  # or the two would start alike
    (peers_rate, line), (same, gaps) = (
        _describe("CPU", peer, draws, compiling),
        agreement(fit.summary(), peer.summary()),
    )
    verdict = f"{rate / peers_rate:.3g} times the CPU's ESS/s. The posteriors {'agree' if same else 'DIFFER'}; {gaps}"
    print(f"{name}: {line}\n{name}: {verdict}", flush=True)
    return same


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(USUAL), help=f"configs, or of {[*(USUAL | OTHERS)]}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--draws", type=int)
    parser.add_argument("--cpu-draws", type=int, help="the CPU only carries the GPU's chains on by so many, for timing")
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    from jaxocc.cache import cache_folder
    from jaxocc.engine.devices import choose_device
    from jaxocc.engine.runtime import present_cores

    with ExitStack() as stack:
        os.environ.setdefault("JAXOCC_DATA", str(cache_folder("data")))
        os.environ["JAXOCC_CACHE"] = stack.enter_context(tempfile.TemporaryDirectory())  # so that compiling is timed
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        has_gpu = choose_device("auto").platform == "gpu"
        turn = stack.enter_context(context.Manager()).Lock() if has_gpu else nullcontext()
        workers = min(present_cores(), max(2, present_cores() // 4))
        each = partial(contest, options=options, turn=turn)
        # With no GPU the fits run at once, and their idle threads would spin on each other's cores
        sys.exit(not all(in_processes(workers, each, options.names, apart=not has_gpu)))


if __name__ == "__main__":
    main()
