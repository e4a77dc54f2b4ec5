"""FastOcc's ESS/s against that of an earlier commit. The two run at once, each on a core of its own.

python -m benchmarks.releases 93a4ccf asor nngp dragonflies --seeds 1 2 3
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cases
from benchmarks.measure import checked_out, side_by_side

WORK: dict[str, cases.Case] = {
    "asor": partial(cases.national, scale=0.1),
    "nngp": partial(cases.national, scale=0.1, spatial="nngp"),
    "dragonflies": partial(cases.bundled, name="dragonflies"),
}
# Public calls alone, which every release has
FITS = """
import json, pathlib, sys, tomllib, warnings
path, draws, *seeds = sys.argv[1:]
import jaxocc
assert pathlib.Path(jaxocc.__file__).is_relative_to(pathlib.Path.cwd())
warnings.simplefilter("ignore")
config = tomllib.loads(pathlib.Path(path).read_text())
data, options = config["data"], {key: value for key, value in config["model"].items() if key != "kind"}
surveys = jaxocc.Surveys(pathlib.Path(path).parent / data["visits"]) if "visits" in data else None
model = jaxocc.FastOcc(surveys or jaxocc.datasets.load(data["dataset"]), **options)
fits = (model.fit(int(seed), chains=1, draws=int(draws), device="cpu") for seed in seeds)
print(json.dumps([[fit.seconds["sampling"], *fit.summary()["ess_bulk"]] for fit in fits]))
"""


def contest(name: str, earlier: Path, draws: int, seeds: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        given = [WORK[name](Path(folder), 1), draws, *seeds]
        found = map(np.array, side_by_side(FITS, given, (sys.executable, earlier), (sys.executable, cases.ROOT)))
    rates = []
    for label, each in zip(("then", "now"), found, strict=True):
        seconds, ess = each[:, 0].sum(), each[:, 1:].sum(axis=0)  # over the seeds' chains
        rates.append(np.array([ess.min(), np.median(ess)]) / seconds)
        print(f"  {label}: {1000 * seconds / draws / len(seeds):.1f} ms a sweep; least ESS by seed", end=" ")
        print(f"{each[:, 1:].min(axis=1).round()}; {rates[-1][0]:.2f} ESS/s at least, and {rates[-1][1]:.2f} typically")
    least, median = rates[1] / rates[0]
    print(f"{name}: {least:.2f} times the least ESS/s, and {median:.2f} times the median", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("names", nargs="+", choices=list(WORK))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    with checked_out(options.commit) as earlier:
        for name in options.names:
            contest(name, earlier, options.draws, options.seeds)


if __name__ == "__main__":
    main()
