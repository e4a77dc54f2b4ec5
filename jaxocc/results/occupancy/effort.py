"""How many visits it takes to find a species that is present."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import listing
from jaxocc.results.occupancy.analysis import OccupancyAnalysis
from jaxocc.results.prediction import typical_draws
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample
from jaxocc.surveys.new_rows import typical_row

_DRAWS = 1000
_BITS = 20  # more visits than 2 to this power count as infinitely many


def _fewest(enough: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The least whole number that is enough, by bisection."""
    too_few = np.zeros(shape)
    for bit in reversed(range(_BITS)):
        too_few += 2**bit * ~enough(too_few + 2**bit)
    return np.where(too_few == 2**_BITS - 1, np.inf, too_few + 1)


def _table(view: OccupancyAnalysis, sample: Sample, table: Any, probability: float, prob: float) -> pd.DataFrame:
    if table is None:
        p = typical_draws(view, sample, typical_row(view.inputs("detection"), view.rows("detection")), "detection")
    else:
        p = view.predict(sample, table, "detection", True).values(slice(None))
    chance = view.finding(sample, table, p.astype(float))
    by_draw = _fewest(lambda visits: chance(visits) >= probability, p.shape)
    lower, upper = np.quantile(by_draw, [(1 - prob) / 2, (1 + prob) / 2], axis=-1, method="inverted_cdf")
    overall = _fewest(lambda visits: chance(visits).mean(axis=-1, keepdims=True) >= probability, (*p.shape[:2], 1))
    columns = {"detection": chance(np.ones(())).mean(axis=-1), "visits": overall, "lower": lower, "upper": upper}
    keys = {"row": np.repeat(np.arange(len(p)), p.shape[1])} if table is not None else {}
    keys |= {"species": np.tile(view.species, len(p))} if view.by_species else {}
    keys |= {"source": np.array([view.source])} if view.source is not None else {}
    return pd.DataFrame(keys | {name: each.ravel() for name, each in columns.items()})


def visits_needed(
    result: Result[OccupancyAnalysis], probability: float = 0.95, table: Any = None, prob: float = 0.95
) -> pd.DataFrame:
    result.require_draws("The number of visits")
    views, sample = (
        result.analysis.views("detection") if table is None else [result.analysis],
        Sample(result.record, _DRAWS),
    )
    return pd.concat([_table(view, sample, table, probability, prob) for view in views], ignore_index=True)


def in_words(result: Result[OccupancyAnalysis]) -> str:
    def number(value: float) -> str:
        return f"{value:,.0f}" if np.isfinite(value) else "over a million"

    counts = []
    for row in visits_needed(result).to_dict("records"):
        whose = f" for {row['species']}" if "species" in row else f" in {row['source']}" if "source" in row else ""
        spread = f" ({number(row['lower'])} to {number(row['upper'])})" * (row["lower"] < row["upper"])
        counts.append(f"{number(row['visits'])}{spread}{whose}")
    whom = "a species" if result.analysis.by_species else "it"
    return f"For a 95% chance of finding {whom} where it is, the number of typical visits is {listing(counts, 12)}."
