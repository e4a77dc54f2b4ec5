"""What is read off a fit with colonisation and extinction."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, JaxoccWarning, listing
from jaxocc.occupancy import paths
from jaxocc.occupancy.results import Fitted, pooled, summarised
from jaxocc.occupancy.terms.temporal import MOST_STEPS
from jaxocc.readers.labels import as_text
from jaxocc.readers.tables import Table
from jaxocc.results.assess.summaries import STATISTICS
from jaxocc.results.prediction import Predictor
from jaxocc.surveys import new_rows
from jaxocc.surveys.survey_tables import ROLES


def _require_dynamics(result: Fitted, cure: str = "") -> None:
    if not result.analysis.dynamic:
        raise InputError(f"This model has no dynamics. Give `Occupancy` a `colonization` and an `extinction`.{cure}")


def table(result: Fitted, prob: float = 0.95) -> pd.DataFrame:
    _require_dynamics(result)
    seasons, names = result.analysis.chosen.seasons, result.analysis.structure.data.likelihood.derived
    steps = pd.DataFrame({"season": seasons[:-1], "next_season": seasons[1:]})
    tables = [steps.assign(**summarised(pooled(result, name), prob)) for name in names]
    return pd.concat(tables, keys=list(names), names=["quantity"]).reset_index(level=0).reset_index(drop=True)


def _with_given(rows: pd.DataFrame, given: Table, changing: list[str]) -> pd.DataFrame:
    """With the table's values of the columns that change, by season and by any site."""
    steady = [name for name in rows if name not in ROLES]
    keys, given = ["site"] * ("site" in given) + ["season"], given.answering_to([*changing, *steady])
    given.require_filled(*keys)
    given.require_unique(keys, "Keep one row for each.")
    ours, theirs = (
        pd.MultiIndex.from_arrays([new_rows.hashed(each[key]) for key in keys]) for each in (rows, given.frame)
    )
    if not set(changing) & set(given.frame):
        wanted = f"Give {listing(changing)}" if changing else "This model has none, so leave the table out"
        raise InputError(f"{given.name} has no covariate that changes with the season. {wanted}.")
    in_span = theirs.get_level_values(-1).isin(ours.get_level_values(-1))
    if not in_span.any() or (unknown := in_span & ~theirs.isin(ours)).any():
        first, last = rows["season"].iloc[[0, -1]]
        problem = f"{given.where(unknown.argmax())}: the fit has no such site" if in_span.any() else "No row is of use"
        raise InputError(f"{problem}. A forecast reads the fitted sites in the seasons from {first} to before {last}.")
    values = given.frame.reset_index(drop=True).reindex(theirs.get_indexer(ours)).set_axis(rows.index)
    for name in (name for name in steady if name in values):
        known = values[name].notna()
        numeric = all(pd.api.types.is_numeric_dtype(each[name]) for each in (rows, values))
        new, old = (each[name][known] if numeric else each[name][known].map(as_text) for each in (values, rows))
        if not (np.allclose(new, old) if numeric else new.equals(old)):
            raise InputError(
                f"{name!r} is fixed for a site in this model, but {given.name} changes it. Leave it out. To compare "
                "sites with other values, use `predict_total`; to let it change, fit it from a `site_seasons` table."
            )
    return rows.assign(**{name: values[name] for name in changing if name in values})


def forecast(result: Fitted, steps: int, given: Any, prob: float, draws: int | None) -> pd.DataFrame:
    _require_dynamics(result, " Or use `predict_total` with later seasons.")
    chosen, structure = result.analysis.chosen, result.analysis.structure
    if not pd.api.types.is_numeric_dtype(chosen.seasons) or steps > MOST_STEPS:
        raise InputError(f"A forecast needs seasons that are numbered, and goes at most {MOST_STEPS} steps ahead.")
    changing, last = paths.changing(structure), len(chosen.seasons) - 1
    sites = chosen.units.frame[chosen.unit_season == last].drop(columns=changing).reset_index(drop=True)
    seasons = pd.DataFrame({"season": [paths.season_at(chosen.seasons, n) for n in range(last, last + steps + 1)]})
    rows = sites.assign(site=chosen.sites).merge(seasons, how="cross")
    if given is not None:
        names = [name for name in changing if name != "season"]
        rows = _with_given(rows, new_rows.read_rows(given, ROLES, structure.surveys._tables.values()), names)
    index = pd.MultiIndex.from_frame(rows[["site", "season"]])
    source = Table(rows.set_axis(index), "the forecast")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*'(season|year)' is .* far outside", JaxoccWarning)
        totals = Predictor(result, source, "occupancy", draws, False).total("season", None, prob).iloc[1:]
    return pd.concat([totals["season"], totals[list(STATISTICS)] / len(chosen.sites)], axis=1).reset_index(drop=True)
