"""The national workload's whole command, exactly and by `laplace`, against an earlier commit's exact fit.

python -m benchmarks.national 93a4ccf --seeds 1 2 3
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import cases
from benchmarks.measure import checked_out, median_and_range, time_command


def contest(earlier: Path, seed: int, scale: float) -> dict[str, float]:
    """Each starts with an empty compilation cache, and has the machine to itself."""
    runs, summaries = {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        exact, approximate = cases.national(folder := Path(scratch), seed, scale), folder / "laplace.toml"
        approximate.write_text(exact.read_text() + 'method = "laplace"\n')
        entrants = {"then": (earlier, exact), "now": (cases.ROOT, exact), "laplace": (cases.ROOT, approximate)}
        for name, (root, config) in entrants.items():
            arguments = ["fit", str(config), "--out", str(folder / name), "--device", "cpu"]
            runs[name] = run = time_command(arguments, root, JAXOCC_CACHE=str(folder / f"{name}-cache"))
            summaries[name] = pd.read_csv(folder / name / "summary.csv", index_col=0)
            print(f"seed {seed}, {name}: exits {run.status}; {run.seconds:.0f} s; {run.peak_gb:.2f} GB", flush=True)
    then, index = summaries["then"], summaries["now"].filter(like="occupancy_index", axis=0)
    moved = (summaries["now"]["mean"] - then["mean"]) / then["sd"]
    return {
        "times as fast": runs["then"].seconds / runs["now"].seconds,
        "sd at most between the means then and now": moved.abs().max(),
        "times as fast by laplace": runs["then"].seconds / runs["laplace"].seconds,
        "sd at most in its index": ((summaries["laplace"]["mean"] - index["mean"]) / index["sd"]).abs().max(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--scale", type=float, default=1)
    options = parser.parse_args()
    with checked_out(options.commit) as earlier:
        found = pd.DataFrame([contest(earlier, seed, options.scale) for seed in options.seeds])
    print(*(f"{median_and_range(list(values))} {label}" for label, values in found.items()), sep="\n")


if __name__ == "__main__":
    main()
