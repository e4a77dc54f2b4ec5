"""Fit FastOcc to the simulated national recording scheme: time, ESS/s, peak memory and recovery of the truth.

    python -m benchmarks.fastocc --scale 0.1 --seeds 0 1 2 --spatial nngp

It exits with 1 if a fit misses the truth, or was to run to convergence and did not.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxocc
from benchmarks.measure import peak_gb

WORKLOAD = Path(__file__).resolve().parents[2] / "shared" / "workloads" / "national_records.py"


def national_model(workload: Path, scale: float, seed: int, rare: bool, spatial: str) -> tuple[Any, dict[str, Any]]:
    """The model of a freshly simulated scheme, and the truth behind it."""
    with tempfile.TemporaryDirectory() as folder:
        options = ["--scale", str(scale), "--seed", str(seed), *(["--rare"] if rare else [])]
        subprocess.run([sys.executable, workload, folder, *options], check=True, capture_output=True)
        surveys, truth = jaxocc.Surveys(Path(folder, "visits.csv")), json.loads(Path(folder, "truth.json").read_text())
    detection = " + ".join(truth["detection_coef"])
    return jaxocc.FastOcc(surveys, "detected", "habitat", detection, spatial=spatial, grid_step=20), truth  # type: ignore[arg-type]


def recovery(fit: Any, truth: dict[str, Any]) -> tuple[dict[str, float], float]:
    """The errors of the coefficients and `site_sd` in posterior sds, and the share of years that the index covers."""
    true = {
        f"{side}[{term}]": truth[side][term] for side in ("occupancy_coef", "detection_coef") for term in truth[side]
    }
    summary, index = fit.summary(["occupancy_coef", "detection_coef", "site_sd"]), fit.index()
    errors = {
        name: float((summary.loc[name, "mean"] - value) / summary.loc[name, "sd"])
        for name, value in (true | {"site_sd": truth["site_sd"]}).items()
    }
    yearly = np.array([truth["index"][str(year)] for year in index["season"]])
    return errors, float(((index["lower"] <= yearly) & (yearly <= index["upper"])).mean())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=0.1)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--spatial", default="asor")
    parser.add_argument("--rare", action="store_true")
    parser.add_argument("--plain", action="store_true", help="the paper's sweep")
    for name in ("chains", "warmup", "draws"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--workload", type=Path, default=WORKLOAD)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "NOT converged")
    passed = True
    for seed in args.seeds:
        model, truth = national_model(args.workload, args.scale, seed, args.rare, args.spatial)
        began = time.process_time()
        fit = model.fit(seed, chains=args.chains, warmup=args.warmup, draws=args.draws, accelerate=not args.plain)
        processor, seconds, summary = time.process_time() - began, fit.seconds, fit.summary()
        sweeps, slowest = (
            fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"],
            summary["ess_bulk"].fillna(0).idxmin(),
        )
        ess, (errors, coverage) = summary.loc[slowest, "ess_bulk"], recovery(fit, truth)
        peak = peak_gb()
        print(f"{args.spatial}, scale {args.scale:g}{', rare' if args.rare else ''}, seed {seed}\n{fit}")
        print("  seconds:", *(f"{name} {value:.1f}," for name, value in seconds.items()), f"processor {processor:.1f}")
        print(f"  {1000 * seconds['sampling'] / sweeps:.1f} ms a draw; peak memory {peak:.2f} GB")
        print(f"  smallest ESS {ess:.0f} ({slowest}): {ess / sweeps:.3f} a draw, {ess / seconds['sampling']:.2f} ESS/s")
        print("  errors in sds:", ", ".join(f"{name} {error:+.1f}" for name, error in errors.items()))
        print(f"  the index's 95% intervals cover {coverage:.0%} of years", flush=True)
        passed &= max(map(abs, errors.values())) <= 3 and coverage >= 0.8 and (bool(args.draws) or fit.converged)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
