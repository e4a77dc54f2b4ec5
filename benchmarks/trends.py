"""How well each method finds known trends, while recorders change their habits.

    python -m benchmarks.trends run --out trends.csv       # takes hours. It adds to the file, and skips what is there
    python -m benchmarks.trends show --out trends.csv --figure docs/figures/trend-methods.png

Each Bayesian fit is one short chain, whose Monte Carlo error counts against it. Every species counts.
"""

import argparse
import runpy
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import cases, isaac

BIASED = ("steady", "more_visits", "shorter_lists", "earlier_flight", "range_shift", "all")
SPARTA = "rw(season) + (1 | site)", "I(list_length == 1) + I(list_length >= 4) + (1 | season)"
_STABLE = 0.25  # percent a year. A true trend within that is none, and one beyond the first class is real
_REAL = 1.14
_KEYS = ["scenario", "seed", "species", "method"]
Method = Callable[[Any, str, int], np.ndarray]  # from surveys, a species and a seed to draws of its trend


def _sampled(make: Callable[..., Any], *formulas: str) -> Method:
    def method(surveys: Any, species: str, seed: int) -> np.ndarray:
        from jaxocc.results.occupancy.trends import growth

        index = make(surveys, species, *formulas).fit(seed, chains=1, draws=200).posterior["occupancy_index"]
        return growth(index.to_numpy()[0], index["season"].to_numpy())

    return method


def reporting_rate(surveys: Any, species: str, seed: int) -> np.ndarray:
    """The share of each year's visits that list it."""
    from jaxocc.results.occupancy.trends import growth

    years = pd.Series(surveys._results(species)).groupby(surveys._tables["visits"].frame["season"].to_numpy())
    found, visits = years.sum(), years.size()
    shares = np.random.default_rng(seed).beta(found + 0.5, visits - found + 0.5, (1000, len(found)))
    return growth(shares, found.index.to_numpy())


def methods() -> dict[str, Method]:
    import jaxocc

    models = {"Trend": _sampled(jaxocc.Trend), "FastOcc": _sampled(jaxocc.FastOcc)}
    return models | {"sparta": _sampled(jaxocc.Occupancy, *SPARTA), "reporting rate": reporting_rate}


def simulated(scenario: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    if scenario in isaac.SCENARIOS:
        return isaac.simulate(scenario, seed)
    return runpy.run_path(str(cases.WORKLOAD.with_name("biased_records.py")))["simulate"](
        scenario, seed, 2000, 30, 15, 25_000
    )


def run(options: argparse.Namespace) -> None:
    import jax

    import jaxocc

    warnings.simplefilter("ignore")
    done = set(pd.read_csv(options.out)[_KEYS].itertuples(False, None)) if options.out.exists() else set()
    for scenario in options.scenarios:
        for seed in range(options.replicates) if scenario in isaac.SCENARIOS else options.seeds:
            if seed % 5 == 0:
                jax.clear_caches()  # or the compiled programs use up the process's memory mappings
            records, truth = simulated(scenario, seed)
            surveys = jaxocc.Surveys.from_records(records)
            for name in options.methods:
                for species, true in truth[["species", "trend"]][: options.species].itertuples(False):
                    if (keys := (scenario, seed, species, name)) not in done:
                        rates = methods()[name](surveys, species, seed)
                        row = [*keys, true, rates.mean(), *np.quantile(rates, [0.025, 0.975])]
                        table = pd.DataFrame([row], columns=[*_KEYS, "truth", "trend", "lower", "upper"])
                        table.to_csv(options.out, mode="a", header=not options.out.exists(), index=False)


def scores(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    error, called = table["trend"] - table["truth"], (table["lower"] > 0) * 1 - (table["upper"] < 0)
    each = {
        "bias": error,
        "RMS error": error**2,
        "coverage": table["truth"].between(table["lower"], table["upper"]),
        "false alarms": (called != 0).where(table["truth"].abs() < _STABLE),
        "power": (called == np.sign(table["truth"])).where(table["truth"].abs() > _REAL),
    }
    groups = pd.DataFrame(each).astype(float).groupby([table[name] for name in by], sort=False)
    return groups.mean().assign(**{"RMS error": groups["RMS error"].mean() ** 0.5, "trends": groups.size()})


def show(options: argparse.Namespace) -> None:
    from jaxocc.results.plots.canvas import panels
    from jaxocc.results.plots.figures import COLOURS

    print((found := scores(table := pd.read_csv(options.out), ["scenario", "method"])).round(2).to_string())
    own = table[table["method"] == "Trend"]
    width = pd.cut((own["upper"] - own["lower"]) / 2, [0, 2, 5, np.inf], labels=["good", "fair", "poor"])
    print(scores(own.assign(width=width.astype(str)), ["width"]).round(2).to_string())
    if options.figure is None:
        return
    scenarios = [name for name in (*BIASED, *isaac.SCENARIOS) if name in set(table["scenario"])]
    figure, axes = panels(5, 5, (2.2, 0.36 * len(scenarios) + 0.6), sharey=True)
    for each, (measure, ideal) in zip(axes, zip(found.columns, (0, 0, 0.95, 0.05, 1), strict=False), strict=True):
        each.axvline(ideal, color="0.7", linewidth=0.8)
        for number, (method, values) in enumerate(found[measure].unstack(sort=False).reindex(scenarios).items()):
            each.plot(
                values,
                np.arange(len(values)) + 0.15 * (number - 1.5),
                "osD^"[number],
                color=COLOURS[number],
                markersize=4,
                label=method,
            )
        each.set_yticks(range(len(scenarios)), [name.replace("_", " ") for name in scenarios])
        each.set(
            xlabel=measure[0].upper() + measure[1:] + ", % a year" * (ideal == 0), ylim=(len(scenarios) - 0.5, -0.5)
        )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(options.figure, dpi=110, metadata={"Software": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["run", "show"])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--scenarios", nargs="+", choices=(every := [*BIASED, *isaac.SCENARIOS]), default=every)
    parser.add_argument("--methods", nargs="+", choices=list(methods()), default=list(methods()))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of each scheme of 30 species")
    parser.add_argument("--species", type=int, help="fit only the first so many of each scheme")
    parser.add_argument("--replicates", type=int, default=20, help="of each of Isaac's scenarios; half have a decline")
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    {"run": run, "show": show}[options.what](options)


if __name__ == "__main__":
    main()
