"""Each model's sweep under another Python's JAX, against this one's. The two run at once, each on a core of its own.

make build/newest/.installed && python -m benchmarks.versions build/newest/bin/python
"""

import argparse
import sys

from benchmarks import cases
from benchmarks.gpu import USUAL
from benchmarks.measure import median_and_range, side_by_side

_SWEEPS = """
import json, sys, warnings
name, draws, *seeds = sys.argv[1:]
import jax
from benchmarks import cases, gpu
warnings.simplefilter("ignore")
model = cases.model_of(gpu.USUAL[name], 1)
fits = (model.fit(int(seed), chains=1, draws=int(draws), device="cpu") for seed in seeds)
print(json.dumps([jax.__version__, [1000 * fit.seconds["sampling"] / int(draws) for fit in fits]]))
"""
_DRAWS = {"multistate": 4000, "multiocc": 2000, "community": 1500}  # or else 500


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("python")
    parser.add_argument("--only", nargs="+", choices=list(USUAL), default=list(USUAL))
    parser.add_argument("--seeds", nargs="+", default=["1", "2", "3"])
    options = parser.parse_args()
    for name in options.only:
        given, entrants = [name, _DRAWS.get(name, 500), *options.seeds], (sys.executable, options.python)
        (here, ours), (there, theirs) = side_by_side(_SWEEPS, given, *((python, cases.ROOT) for python in entrants))
        ratios = median_and_range([one / other for one, other in zip(ours, theirs, strict=True)])
        print(f"{name}: {median_and_range(ours)} ms under JAX {here}; {ratios} times as fast under {there}", flush=True)


if __name__ == "__main__":
    main()
