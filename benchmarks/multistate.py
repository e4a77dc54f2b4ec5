"""Time and peak memory of `jaxocc fit` for Multistate, from reading the table to the report.

    python -m benchmarks.multistate niwot              # configs/niwot_tundra.toml: all 88 quadrats, to convergence
    python -m benchmarks.multistate grid --draws 200   # 10,000 points and 10 surveys; without --draws, to convergence

Each runs in a process of its own with an empty compilation cache.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import time_fit

SIDE, SURVEYS, STATES = 100, 10, 5
TRUTH = {
    "transition": 0.75 * np.eye(STATES) + 0.25 / STATES,
    "initial": np.full(STATES, 1 / STATES),
    "error_rate": 0.45,
    "bandwidth": [1.0, 1.0],
}


def write_grid(folder: Path, kernel: str, draws: int | None) -> Path:
    import jaxocc

    survey, point = np.divmod(np.arange(SURVEYS * SIDE**2), SIDE**2)
    design = {"point": point, "x": point % SIDE, "y": point // SIDE, "time": survey, "state": point % STATES}
    census = jaxocc.Multistate(jaxocc.Census(pd.DataFrame(design))).simulate(TRUTH, seed=1)
    census.points.to_csv(folder / "points.csv", index=False)
    length = "" if draws is None else f"warmup = {draws}\ndraws = {draws}\n"
    (folder / "grid.toml").write_text(
        f'[data]\npoints = "points.csv"\n[model]\nkind = "multistate"\nkernel = "{kernel}"\nmax_bandwidth = 10\n'
        f"[fit]\nseed = 1\n{length}"
    )
    return folder / "grid.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", choices=["niwot", "grid"])
    parser.add_argument("--kernel", default="diagonal", help="for the grid")
    parser.add_argument("--draws", type=int, help="for the grid: this many warm-up sweeps and draws a chain")
    parser.add_argument("--out", type=Path, help="keep the results in this folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, config = Path(scratch), Path(__file__).parents[1] / "configs" / "niwot_tundra.toml"
        if options.case == "grid":
            config = write_grid(folder, options.kernel, options.draws)
        out = options.out or folder / "out"
        result = time_fit(config, out, folder / "cache")
        if options.case == "grid" and result.status == 0:
            summary = pd.read_csv(out / "summary.csv", index_col="parameter")
            print(summary.filter(regex="error_rate|bandwidth|to 0, from 0", axis=0).to_string())
    print(f"{options.case}: {result}")


if __name__ == "__main__":
    main()
