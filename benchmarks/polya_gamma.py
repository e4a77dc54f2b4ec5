"""A million PG(1, tilt) draws, against the `polyagamma` package in the same run.

taskset -c 0 python -m benchmarks.polya_gamma
"""

import statistics
import time
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from polyagamma import random_polyagamma

from jaxocc.sampling import polya_gamma

DRAWS = 1_000_000
SEEDS = (1, 2, 3)


def nanoseconds(draw: Callable[[], object]) -> float:
    """CPU time a draw: the median of five runs, after one that compiles."""
    times = []
    for _ in range(6):
        start = time.process_time()
        jax.block_until_ready(draw())
        times.append(time.process_time() - start)
    return statistics.median(times[1:]) / DRAWS * 1e9


def compare(seed: int, tilt_sd: float, dtype: str) -> tuple[float, float]:
    """Our time, and that of the faster of the peer's two exact methods."""
    rng = np.random.default_rng(seed)
    tilt = rng.normal(0, tilt_sd, DRAWS)
    peer = min(
        nanoseconds(partial(random_polyagamma, 1, tilt, method=method, random_state=rng))
        for method in ("devroye", "alternate")
    )
    with jax.enable_x64(dtype == "float64"):
        return nanoseconds(partial(polya_gamma, jax.random.key(seed), jax.numpy.asarray(tilt, dtype))), peer


def main() -> None:
    print("tilt sd  precision  jaxocc ns  polyagamma ns  ratio (range)")
    for tilt_sd, dtype in [(2, "float32"), (2, "float64"), (10, "float32")]:
        ours, peer = np.transpose([compare(seed, tilt_sd, dtype) for seed in SEEDS])
        low, middle, high = np.quantile(peer / ours, [0, 0.5, 1])
        times = f"{np.median(ours):9.1f}  {np.median(peer):13.1f}"
        print(f"{tilt_sd:7}  {dtype:9}  {times}  {middle:.1f}x ({low:.1f} to {high:.1f})")


if __name__ == "__main__":
    main()
