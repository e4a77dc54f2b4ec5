"""Fit FastOcc to the simulated national recording scheme, and see how well it recovers the truth.

    python -m benchmarks.recovery --scale 0.1 --seeds 0 1 2 --spatial nngp

It exits with 1 if a fit misses the truth, or was to run to convergence and did not.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.cases import national


def national_model(scale: float, seed: int, rare: bool, spatial: str) -> tuple[Any, dict[str, Any]]:
    """The model of a freshly simulated scheme, and the truth behind it."""
    from jaxocc.fitting.config import read_config

    with tempfile.TemporaryDirectory() as folder:
        model = read_config(national(Path(folder), seed, scale, rare, spatial))[0]
        return model, json.loads(Path(folder, "truth.json").read_text())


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


def describe(fit: Any, truth: dict[str, Any]) -> str:
    ess, (errors, coverage) = fit.summary()["ess_bulk"].fillna(0), recovery(fit, truth)
    draws, seconds = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"], fit.seconds
    rates = f"{ess.min() / draws:.3f} a draw, {ess.min() / seconds['sampling']:.2f} ESS/s"
    mixing = "" if fit.approximate else f"  smallest ESS {ess.min():.0f} ({ess.idxmin()}): {rates}\n"
    return (
        f"  seconds: {', '.join(f'{name} {value:.1f}' for name, value in seconds.items())}\n{mixing}"
        f"  errors in sds: {', '.join(f'{name} {error:+.1f}' for name, error in errors.items())}\n"
        f"  the index's 95% intervals cover {coverage:.0%} of years"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=0.1)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--spatial", default="asor")
    parser.add_argument("--rare", action="store_true")
    parser.add_argument("--plain", action="store_true", help="the paper's sweep")
    for name in ("chains", "warmup", "draws"):
        parser.add_argument(f"--{name}", type=int)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "NOT converged")
    passed = True
    for seed in args.seeds:
        model, truth = national_model(args.scale, seed, args.rare, args.spatial)
        fit = model.fit(seed, chains=args.chains, warmup=args.warmup, draws=args.draws, accelerate=not args.plain)
        print(f"{args.spatial}, scale {args.scale:g}{', rare' if args.rare else ''}, seed {seed}\n{fit}")
        print(describe(fit, truth), flush=True)
        errors, coverage = recovery(fit, truth)
        passed &= max(map(abs, errors.values())) <= 3 and coverage >= 0.8 and (bool(args.draws) or fit.converged)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
