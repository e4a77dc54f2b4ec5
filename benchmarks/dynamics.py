"""What dynamics cost: a sweep against the static model's, on one core in the same run; and a whole command's memory.

python -m benchmarks.dynamics --seeds 1 2 3
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path

from benchmarks import cases
from benchmarks.measure import median_and_range, on_cores, time_command

FIELDED = "habitat + gp(x, y, grid_step=20)"
# The static model, and then the dynamic one
PAIRS = {
    "a field": ({"occupancy": FIELDED}, {"occupancy": "habitat", "colonization": FIELDED, "extinction": "habitat"}),
    "a field and a random walk": (
        {"occupancy": f"{FIELDED} + rw(season)"},
        {"occupancy": "habitat", "colonization": f"{FIELDED} + rw(season)", "extinction": "habitat"},
    ),
}
DRAWS, THIN = 8, 50  # so that the time is the sweeps', and not that of keeping the draws


def sweep_ms(formulas: dict[str, str], seed: int) -> float:
    warnings.simplefilter("ignore")
    model = cases.model_of(partial(cases.national_terms, formulas=formulas), seed)
    return 1000 * model.fit(seed, chains=1, draws=DRAWS, thin=THIN).seconds["sampling"] / (DRAWS * THIN)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    seeds = parser.parse_args().seeds
    for name, pair in PAIRS.items():
        times = [[on_cores(1, sweep_ms, formulas, seed) for formulas in pair] for seed in seeds]
        static, dynamic = (median_and_range(each) for each in zip(*times, strict=True))
        ratio = median_and_range([theirs / ours for ours, theirs in times])
        print(f"With {name}, a sweep takes {static} ms, and with dynamics {dynamic}: {ratio} times", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        config = cases.national_terms(Path(folder), seeds[0], PAIRS["a field"][1])
        status, seconds, peak = time_command(["fit", str(config), "--out", str(Path(folder, "out"))])
    print(f"The whole dynamic command, with a field: status {status}, {seconds:.0f} s, {peak:.2f} GB")


if __name__ == "__main__":
    main()
