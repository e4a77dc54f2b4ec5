"""MultiOcc on the Swiss tits: ESS/s against NumPyro's NUTS on one core, and the whole command cold and warm.

python -m benchmarks.multiocc --seeds 1 2 3
"""

import argparse
import os
import statistics
import tempfile
import time
import tomllib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measure import on_one_core, peak_gb, time_fit

CONFIG = Path(__file__).parents[1] / "configs" / "swiss_tits.toml"
WARMUP = 500  # the peer's; jaxocc takes its own default warm-up


class Speed(NamedTuple):
    ess: float
    seconds: float
    peak_gb: float

    def __str__(self) -> str:
        return (
            f"ESS {self.ess:,.0f} in {self.seconds:.1f} s: {self.ess / self.seconds:.1f} ESS/s, {self.peak_gb:.2f} GB"
        )


def smallest_ess(draws: Any) -> float:
    """Over the parameters that `fit.summary()` reports, from one chain."""
    from arviz_stats.base import array_stats

    cov, corr = (np.asarray(draws[name]) for name in ("species_cov", "species_corr"))
    parts = [
        np.asarray(draws[name]).reshape(len(cov), -1) for name in ("occupancy_coef", "detection_coef", "season_corr")
    ]
    parts += [np.diagonal(cov, axis1=1, axis2=2), corr[:, np.tri(cov.shape[1], k=-1, dtype=bool)]]
    return float(array_stats.ess(np.hstack(parts).T[:, None].astype(float), method="bulk").min())


def ours(seed: int, draws: int, accelerate: bool) -> Speed:
    from jaxocc.cli.config import read_config

    warnings.simplefilter("ignore")
    fit = read_config(CONFIG)[0].fit(seed, chains=1, draws=draws, thin=1 if accelerate else 10, accelerate=accelerate)
    return Speed(smallest_ess(fit.posterior.isel(chain=0)), fit.seconds["sampling"], peak_gb())


def peer(seed: int, count: int) -> Speed:
    """NUTS with NumPyro's defaults, in float32. Compilation and warm-up are not timed."""
    import jax
    from numpyro.infer import NUTS

    from jaxocc import datasets
    from models.multiocc import reference, tables

    options, frames = tomllib.loads(CONFIG.read_text())["model"], datasets.swiss_tits()._tables
    visits = frames["visits"].frame.merge(frames["sites"].frame)
    terms = [options[side].split(" + ") for side in ("occupancy", "detection")]
    arrays = tables.arrays(visits, options["species"], terms[0], terms[1], options["threshold"], options["q"])
    kernel = NUTS(lambda: reference.model(arrays, 2.5))
    state = kernel.init(jax.random.key(seed), WARMUP)

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, state.z

    run = jax.jit(lambda state: jax.lax.scan(step, state, length=WARMUP))
    state = jax.block_until_ready(run(state))[0]
    run, pieces = run.lower(state).compile(), []  # type: ignore[assignment]
    began = time.perf_counter()
    for _ in range(count // WARMUP):
        state, piece = jax.block_until_ready(run(state))
        pieces.append(piece)
    seconds = time.perf_counter() - began
    draws = jax.vmap(kernel.postprocess_fn((), {}))(jax.tree.map(lambda *each: np.concatenate(each), *pieces))
    return Speed(smallest_ess(draws), seconds, peak_gb())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="*", default=[1, 2, 3])
    parser.add_argument("--draws", type=int, default=1500, choices=range(WARMUP, 10 * WARMUP + 1, WARMUP))
    parser.add_argument("--plain", action="store_true", help="time the paper's sweep too")
    options, ratios = parser.parse_args(), []
    for seed in options.seeds:
        fast, nuts = on_one_core(ours, seed, options.draws, True), on_one_core(peer, seed, options.draws)
        ratios.append(fast.ess / fast.seconds / (nuts.ess / nuts.seconds))
        print(f"seed {seed}: {ratios[-1]:.1f}x\n  jaxocc  {fast}\n  NUTS    {nuts}", flush=True)
        if options.plain:
            print(f"  plain   {on_one_core(ours, seed, options.draws, False)}", flush=True)
    if ratios:
        print(f"jaxocc over NUTS: median {statistics.median(ratios):.1f}x ({min(ratios):.1f} to {max(ratios):.1f})")

    from jaxocc.datasets._swiss_tits import ORIGINAL

    os.environ["JAXOCC_DATA"] = str(ORIGINAL.fetch().parent)  # a cold start compiles, but downloads nothing
    with tempfile.TemporaryDirectory() as folder:
        for name in ("cold", "warm"):
            print(f"whole command, {name}: {time_fit(CONFIG, Path(folder, name), Path(folder, 'cache'))}", flush=True)


if __name__ == "__main__":
    main()
