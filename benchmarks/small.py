"""Small models against spOccupancy and unmarked, each on one core, and from an empty compilation cache.

    python -m benchmarks.small exact laplace   # ten formulas for the crossbill in 2005: the last nine's median time
    python -m benchmarks.small spatial         # Hubbard Brook's ovenbird in 2015, with an NNGP: ESS/s

A peer is used if `Rscript`, or the one that --unmarked names, has its package.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.measure import has_r_package, median_and_range, on_cores

FORMULAS = [
    (occupancy, detection)
    for detection in ("1", "day")
    for occupancy in ("1", "elev", "forest", "elev + forest", "elev * forest")
]
_ESS, _SPATIAL_DRAWS = 400, 10_000
_READ = """
set.seed(as.integer(commandArgs(TRUE)[1])); visits <- read.csv("visits.csv"); site <- factor(visits$site)
wide <- function(name) tapply(visits[[name]], list(site, ave(visits$site, site, FUN = seq_along)), identity)
by_site <- function(names) aggregate(visits[names], list(site), mean)[names]
formulas <- read.csv("formulas.csv", colClasses = "character"); side <- function(text) as.formula(paste("~", text))
"""
# With our prior. It is timed at the first length that reaches the ESS, and the tries before that are free
_PGOCC = f"""
data <- list(y = wide("y"), occ.covs = by_site(c("elev", "forest")), det.covs = list(day = wide("day")))
prior <- list(mean = 0, var = 2.5^2)
seconds <- apply(formulas, 1, function(each) {{
  draws <- 400
  repeat {{
    took <- system.time(fit <- PGOcc(side(each[1]), side(each[2]), data, n.samples = 250 + draws, n.burn = 250,
                        priors = list(beta.normal = prior, alpha.normal = prior), verbose = FALSE), FALSE)
    if (min(coda::effectiveSize(cbind(fit$beta.samples, fit$alpha.samples))) >= {_ESS}) return(took[["elapsed"]])
    draws <- round(draws * 1.3)
  }}
}})
"""
_OCCU = """
data <- unmarkedFrameOccu(wide("y"), by_site(c("elev", "forest")), list(day = wide("day")))
seconds <- apply(formulas, 1, function(each)
  system.time(occu(as.formula(paste("~", each[2], "~", each[1])), data), FALSE)[["elapsed"]])
"""
# Both have Normal(0, 2.5) on the coefficients, InverseGamma(2, 1) on the variance, and 15 neighbours. Its decay is
# uniform, as it must be, over the middle 99% of our prior's lengths
_SPPGOCC = f"""
data <- list(y = wide("y"), occ.covs = by_site(c("elev", "elev2")),
             det.covs = list(day = wide("day"), tod = wide("tod")), coords = as.matrix(by_site(c("east", "north"))))
prior <- list(mean = 0, var = 2.5^2); extent <- max(apply(data$coords, 2, function(each) diff(range(each))))
priors <- list(beta.normal = prior, alpha.normal = prior, sigma.sq.ig = c(2, 1),
               phi.unif = 1 / qgamma(c(0.995, 0.005), 3, 12 / extent))
took <- system.time(fit <- spPGOcc(~ elev + elev2, ~ day + tod, data, priors = priors, n.neighbors = 15,
                    verbose = FALSE, n.batch = {_SPATIAL_DRAWS} * 1.2 / 25, batch.length = 25,
                    n.burn = {_SPATIAL_DRAWS} / 5))
write.csv(cbind(fit$beta.samples, fit$alpha.samples, fit$theta.samples), "draws.csv", row.names = FALSE)
seconds <- took[["elapsed"]] / 1.2
"""


def _crossbill() -> pd.DataFrame:
    from jaxocc import datasets

    return datasets.swiss_crossbill()._tables["visits"].frame.query("season == 2005")


def _ovenbird() -> pd.DataFrame:
    from jaxocc import datasets

    visits = (
        datasets.hubbard_brook()._tables["visits"].frame.query("season == 2015").dropna(subset=["OVEN", "day", "tod"])
    )
    scaled = {name: (visits[name] - visits[name].mean()) / visits[name].std() for name in ("elev", "day", "tod")}
    return visits.assign(**scaled, elev2=scaled["elev"] ** 2)


def _in_r(rscript: str, package: str, code: str, visits: pd.DataFrame, seed: int) -> tuple[np.ndarray, Any]:
    """The seconds, and any draws."""
    with tempfile.TemporaryDirectory() as name:
        visits.to_csv((folder := Path(name)) / "visits.csv", index=False)
        pd.DataFrame(FORMULAS).to_csv(folder / "formulas.csv", index=False)
        (folder / "run.R").write_text(f"library({package})\n{_READ}{code}writeLines(format(seconds), 'seconds')")
        subprocess.run([rscript, "run.R", str(seed)], cwd=folder, check=True)
        draws = pd.read_csv(path).to_numpy() if (path := folder / "draws.csv").exists() else None
        return np.loadtxt(folder / "seconds"), draws


def _our_seconds(method: Any, seed: int) -> np.ndarray:
    import jaxocc

    warnings.simplefilter("ignore")
    surveys, seconds = jaxocc.Surveys(_crossbill()), []
    for formulas in FORMULAS:
        began = time.perf_counter()
        assert jaxocc.Occupancy(surveys, "crossbill", *formulas).fit(seed, method=method, target_ess=_ESS).converged
        seconds.append(time.perf_counter() - began)
    return np.array(seconds)


def _our_rate(seed: int) -> float:
    import jaxocc

    warnings.simplefilter("ignore")
    model = jaxocc.FastOcc(
        jaxocc.Surveys(_ovenbird()),
        "OVEN",
        "elev + elev2",
        "day + tod",
        spatial="nngp",
        neighbors=15,
        kernel="exponential",
        site_effect=False,
    )
    fit = model.fit(seed, chains=1, draws=_SPATIAL_DRAWS // 4)
    return (
        fit.summary(["occupancy_coef", "detection_coef", "spatial_sd", "spatial_length"])["ess_bulk"].min()
        / fit.seconds["sampling"]
    )


def _ratio(name: str, rscript: str | None, seed: int) -> float:
    """Above 1 if we are the faster."""
    from jaxocc.engine.convergence import diagnose

    if name == "spatial":
        ours, visits = (
            on_cores(1, _our_rate, seed),
            _ovenbird().rename(columns={"x": "east", "y": "north", "OVEN": "y"}),
        )
        print(f"{name}: {ours:.3g} ESS/s", flush=True)
        if rscript is None:
            return np.nan
        seconds, draws = on_cores(1, _in_r, rscript, "spOccupancy", _SPPGOCC, visits, seed)
        ess = diagnose(draws.T[:, None])["ess_bulk"].min()
        print(f"{name}: spPGOcc {ess / seconds:.3g} ESS/s, from an ESS of {ess:.0f}", flush=True)
        return float(ours / (ess / seconds))
    times = on_cores(1, _our_seconds, "gibbs" if name == "exact" else name, seed)
    print(f"{name}: first {times[0]:.1f} s, then {median_and_range(list(1000 * times[1:]))} ms", flush=True)
    if rscript is None:
        return np.nan
    package, code = ("spOccupancy", _PGOCC) if name == "exact" else ("unmarked", _OCCU)
    visits = _crossbill().drop(columns="y").rename(columns={"crossbill": "y"})
    theirs = on_cores(1, _in_r, rscript, package, code, visits, seed)[0]
    print(f"{name}: {package} {median_and_range(list(1000 * theirs[1:]))} ms", flush=True)
    return float(np.median(theirs[1:]) / np.median(times[1:]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", choices=["exact", "laplace", "spatial"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--unmarked", default="Rscript", help="an Rscript that has it")
    options = parser.parse_args()
    from jaxocc.cache import cache_folder

    os.environ.setdefault("JAXOCC_DATA", str(cache_folder("data")))
    for name in options.names:
        rscript, package = (options.unmarked, "unmarked") if name == "laplace" else ("Rscript", "spOccupancy")
        if not has_r_package(package, rscript):
            rscript = None
        ratios = []
        for seed in options.seeds:
            with tempfile.TemporaryDirectory() as os.environ["JAXOCC_CACHE"]:
                ratios.append(_ratio(name, rscript, seed))
        if rscript is not None:
            print(f"{name}: {median_and_range(ratios)} times as fast as {package}", flush=True)


if __name__ == "__main__":
    main()
