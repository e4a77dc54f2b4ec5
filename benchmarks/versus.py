"""ESS/s against the fastest peer: one chain each, on one core, in the same run.

python -m benchmarks.versus multiocc fastocc crossbill fukaya niwot --seeds 1 2 3
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks import cases
from benchmarks.measure import median_and_range, on_cores

# The workload, the peer, and the draws of jaxocc and of the peer
CONTESTS: dict[str, tuple[cases.Case, str, int, int]] = {
    "multiocc": (partial(cases.bundled, name="swiss_tits"), "swiss_nuts", 3000, 1000),
    "fastocc": (partial(cases.national, scale=0.1), "fastocc_nuts", 2000, 300),
    "crossbill": (partial(cases.bundled, name="crossbill"), "crossbill_nuts", 10_000, 5000),
    "fukaya": (partial(cases.grid, side=15, surveys=5, kernel="isotropic"), "multistate_jags", 20_000, 1000),
    "niwot": (cases.niwot_quadrat, "multistate_jags", 20_000, 2000),
}


def rate(name: str, posterior: Any, masks: Any, seconds: float) -> float:
    from jaxocc.engine.convergence import shortfalls

    ess, draws = shortfalls(posterior, masks, 1)["ess_bulk"], posterior.sizes["draw"]
    print(f"  {name}: {draws:,} draws in {seconds:.1f} s; ESS {ess.min():.0f} ({ess.idxmin()})", end="")
    print(f", median {ess.median():.0f}; {ess.min() / seconds:.3g} ESS/s", flush=True)
    return ess.min() / seconds


def contest(name: str, seed: int, peer_draws: int | None, device: str) -> float:
    from benchmarks import peers

    warnings.simplefilter("ignore")
    case, peer, draws, usual = CONTESTS[name]
    model = cases.model_of(case, seed)
    fit = model.fit(seed, chains=1, draws=draws, device=device)
    ours = rate(
        f"jaxocc on a {fit.device.upper()}", fit.posterior, model._variables().reported, fit.seconds["sampling"]
    )
    drawn, seconds = getattr(peers, peer)(fit, peer_draws or usual)
    masks = {variable: mask for variable, mask in model._variables().reported.items() if variable in drawn}
    theirs = model._variables().label({variable: np.asarray(drawn[variable])[None] for variable in masks})
    gaps = [abs(theirs[v].mean("draw") - fit.posterior[v].mean("draw")) / fit.posterior[v].std("draw") for v in masks]
    print(f"  the two means differ by at most {max(float(gap.max()) for gap in gaps):.2f} sd")
    return ours / rate(peer, theirs, masks, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", choices=list(CONTESTS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--peer-draws", type=int)
    parser.add_argument("--device", default="auto")
    options = parser.parse_args()
    for name in options.names:
        ratios = []
        for seed in options.seeds:
            print(f"{name}, seed {seed}", flush=True)
            ratios.append(on_cores(1, contest, name, seed, options.peer_draws, options.device))
        print(f"{name}: {median_and_range(ratios)} times the peer's ESS/s", flush=True)


if __name__ == "__main__":
    main()
