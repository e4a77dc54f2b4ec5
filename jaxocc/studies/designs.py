"""Invented survey layouts. Their results are placeholders, which each replicate replaces."""

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, PositiveFloat, PositiveInt

from jaxocc.engine.memory import require_memory
from jaxocc.errors import InputError, checked, listing
from jaxocc.surveys.census import Census
from jaxocc.surveys.surveys import Surveys

_ROW_BYTES = 400  # in the tables, and while they are indexed
_Several = Annotated[int, Field(ge=2)]


def _require_rows(rows: int) -> None:
    require_memory(rows * _ROW_BYTES, f"A design of {rows:,} rows", "Make the design smaller.")


@checked
def visits_design(
    species: list[str],
    seed: int,
    *,
    sites: _Several = 100,
    seasons: PositiveInt = 5,
    visits: PositiveInt = 3,
    holdout: Annotated[float, Field(ge=0, lt=1)] = 0,
    site_covariates: list[str] | None = None,
    visit_covariates: list[str] | None = None,
) -> Surveys:
    """Sites at random in the unit square, each visited so often in every season, except the share held out."""
    _require_rows(sites * seasons * visits * (1 + len(species) // 20))
    names = [
        "site",
        "season",
        "survey",
        "x",
        "y",
        "trend",
        *species,
        *(site_covariates or []),
        *(visit_covariates or []),
    ]
    if twice := {name for name in names if names.count(name) > 1}:
        raise InputError(f"The design has two columns called {listing(sorted(twice))}. Rename the covariate.")
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.random((sites, 2)), columns=["x", "y"]).assign(site=np.arange(1, sites + 1))
    places = places.assign(**{name: rng.normal(size=sites) for name in site_covariates or ()})
    times = pd.DataFrame({"season": np.arange(1, seasons + 1), "trend": np.linspace(0, 1, seasons)})
    units = places[["site"]].merge(times, how="cross")
    rows = units.loc[units["site"] <= max(1, round(sites * (1 - holdout))), ["site", "season"]]
    rows = rows.merge(pd.DataFrame({"survey": np.arange(1, visits + 1)}), how="cross")
    rows = rows.assign(**{name: rng.normal(size=len(rows)) for name in visit_covariates or ()})
    return Surveys(rows.assign(**{name: (rng.random(len(rows)) < 0.3).astype(int) for name in species}), units, places)


@checked
def points_design(
    *,
    side: _Several = 10,
    spacing: PositiveFloat = 1,
    surveys: _Several = 5,
    states: Annotated[int, Field(ge=2, le=100)] = 3,
    readings: PositiveInt = 1,
    quadrats: PositiveInt = 1,
    treatments: list[str] | None = None,
) -> Census:
    """A square grid, on which every point is read so often at every survey, in each of some quadrats.

    Each treatment is a column of 0 and 1, and the quadrats take their combinations in turn.
    """
    _require_rows(quadrats * side**2 * surveys * readings)
    quadrat, time, replicate, point = np.indices((quadrats, surveys, readings, side**2)).reshape(4, -1)
    state = pd.Categorical.from_codes((point + time) % states, [str(n + 1) for n in range(states)], ordered=True)
    columns = {"point": point + 1, "x": spacing * (point % side + 1), "y": spacing * (point // side + 1)}
    columns |= {"time": time + 1, "replicate": replicate + 1, "state": state} | (
        {"quadrat": quadrat + 1} if quadrats > 1 else {}
    )
    for number, name in enumerate(treatments or ()):
        if name in (*columns, "quadrat"):
            raise InputError(f"The design has two columns called {name}. Rename the treatment.")
        if quadrats < 2 ** (number + 1):
            raise InputError(
                f"To cross the treatments, the design needs {2 ** len(treatments or ())} `quadrats` or more."
            )
        columns[name] = quadrat >> number & 1
    return Census(pd.DataFrame(columns))


def designer(source_class: Any) -> Callable[..., Any]:
    return visits_design if source_class is Surveys else points_design
