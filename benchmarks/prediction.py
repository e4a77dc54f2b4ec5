"""Time and peak memory of `jaxocc predict` on a million cells, against writing their table with pandas.

python -m benchmarks.prediction out/fit.nc    # other options go to the command, such as --what richness
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import time_command
from jaxocc import load


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("fit", type=Path)
    parser.add_argument("--side", type=int, default=1000)
    parser.add_argument("--formats", nargs="+", default=["csv", "tif"])
    options, more = parser.parse_known_args()
    analysis = load(options.fit)._result.analysis
    axes = [np.linspace(each.min(), each.max(), options.side) for each in analysis.xy.T]
    cells, fitted = pd.MultiIndex.from_product(axes, names=["x", "y"]).to_frame(False), analysis.chosen
    covariates = fitted.units.frame.drop(columns=["x", "y"], errors="ignore").sample(
        len(cells), replace=True, random_state=0
    )
    cells = cells.join(covariates.reset_index(drop=True)).assign(season=fitted.seasons[-1])
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        cells.to_csv(table := f"{folder}/cells.csv", index=False)
        peer = time.perf_counter() - began
        for suffix in options.formats:
            status, seconds, peak = time_command(
                ["predict", str(options.fit), table, "--out", f"{folder}/out.{suffix}", *more]
            )
            print(f"{suffix}: exits {status}; {seconds:.0f} s, or {seconds / peer:.0f} times pandas; {peak:.2f} GB")


if __name__ == "__main__":
    main()
