"""Community against spOccupancy, and spatial factors against none.

python -m benchmarks.community versus     # the Swiss birds' ESS/s, each on one core
python -m benchmarks.community held_out   # the American birds, with a quarter of the routes held out
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cases
from benchmarks.measure import has_r_package, on_cores

_FORMULAS = "elev + forest", "day + duration"
# With its default priors. Its warm-up is a run of its own, so that only the sampling is timed, as ours is
_R = """
library(spOccupancy); set.seed(as.integer(commandArgs(TRUE)[1])); draws <- as.integer(commandArgs(TRUE)[2])
visits <- read.csv("visits.csv"); species <- readLines("species.txt"); site <- factor(visits$site)
wide <- function(name) tapply(visits[[name]], list(site, visits$survey), identity)
y <- aperm(sapply(species, wide, simplify = "array"), c(3, 1, 2))
data <- list(y = y, occ.covs = aggregate(visits[c("elev", "forest")], list(site), mean),
             det.covs = list(day = wide("day"), duration = wide("duration")))
run <- function(n, inits) msPGOcc(~ elev + forest, ~ day + duration, data, inits, n.samples = n, n.burn = 0,
                                  n.omp.threads = 1, verbose = FALSE)
warm <- run(500, list()); last <- function(draws) unname(draws[nrow(draws), ])
inits <- list(beta = matrix(last(warm$beta.samples), length(species)), beta.comm = last(warm$beta.comm.samples),
              alpha = matrix(last(warm$alpha.samples), length(species)), alpha.comm = last(warm$alpha.comm.samples),
              tau.sq.beta = last(warm$tau.sq.beta.samples), tau.sq.alpha = last(warm$tau.sq.alpha.samples))
seconds <- system.time(fit <- run(draws, inits))[["elapsed"]]
write.csv(cbind(fit$beta.samples, fit$alpha.samples), "draws.csv", row.names = FALSE)
writeLines(format(seconds), "seconds")
"""


def _swiss() -> tuple[pd.DataFrame, list[str]]:
    from jaxocc import datasets

    surveys = datasets.load("swiss_birds")
    return surveys._tables["visits"].frame, [
        name for name in surveys._possible_species() if surveys._results(name).max()
    ]


def _ours(seed: int, draws: int) -> tuple[float, float]:
    import jaxocc

    warnings.simplefilter("ignore")
    visits, seen = _swiss()
    fit = jaxocc.Community(jaxocc.Surveys(visits), seen, *_FORMULAS).fit(seed, chains=1, draws=draws, device="cpu")
    return fit.summary(["occupancy_coef", "detection_coef"])["ess_bulk"].min(), fit.seconds["sampling"]


def _theirs(seed: int, draws: int) -> tuple[float, float]:
    from jaxocc.engine.convergence import diagnose

    visits, seen = _swiss()
    with tempfile.TemporaryDirectory() as name:
        visits.to_csv((folder := Path(name)) / "visits.csv", index=False)
        (folder / "species.txt").write_text("\n".join(seen) + "\n")
        (folder / "run.R").write_text(_R)
        subprocess.run(["Rscript", "run.R", str(seed), str(draws)], cwd=folder, check=True)
        values = pd.read_csv(folder / "draws.csv").to_numpy().T[:, None]
        return diagnose(values)["ess_bulk"].min(), float((folder / "seconds").read_text())


def versus(options: argparse.Namespace) -> None:
    runs = {"Community": _ours}
    if has_r_package("spOccupancy"):
        runs["msPGOcc"] = _theirs
    rates = []
    for name, run in runs.items():
        ess, seconds = on_cores(1, run, options.seed, options.draws)
        rates.append(ess / seconds)
        print(f"{name}: a smallest ESS of {ess:.0f} in {seconds:.0f} s, or {rates[-1]:.3g} a second", flush=True)
    if len(rates) > 1:
        print(f"That is {rates[0] / rates[1]:.0f} times spOccupancy's")


def held_out(options: argparse.Namespace) -> None:
    """Each species' results at each route are scored by themselves, with the route's observer known."""
    from dataclasses import replace

    from jaxocc.fitting.config import read_config
    from jaxocc.results.assess import scores
    from jaxocc.results.sample import Sample
    from jaxocc.storage.record import Settings

    warnings.simplefilter("ignore")
    spatial, found = read_config(cases.ROOT / "configs" / "american_birds.toml")[0], []
    for model in (spatial._with(factors=0, spatial="none"), spatial):
        analysis, runner = model._analysis(), model._runner(Settings(options.seed))
        units = analysis.units()
        held = np.random.default_rng(options.seed).permutation(units.place.max() + 1)[units.place] % 4 == 0
        runner = replace(runner, sampling=replace(runner.sampling, data=analysis.without(held)))
        sample = Sample(runner.run(runner.plan(chains=1, draws=512), None))
        each = scores.pointwise(scores.held_out, units, analysis.log_likelihood(sample, held))["elpd"]
        found.append(each.groupby(units.place[each.index]).sum())
        print(
            f"{model._arguments['factors']} factors: an elpd of {each.sum():,.0f} at {len(found[-1])} routes",
            flush=True,
        )
    gain = found[1] - found[0]
    print(f"The factors gain {gain.sum():,.0f} (se {gain.std() * len(gain) ** 0.5:,.0f})")


def main() -> None:
    benchmarks = {"versus": versus, "held_out": held_out}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", choices=list(benchmarks))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--draws", type=int, default=3000, help="for `versus`; spOccupancy keeps every draw of every state"
    )
    options = parser.parse_args()
    for name in options.names:
        benchmarks[name](options)


if __name__ == "__main__":
    main()
