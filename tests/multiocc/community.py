"""Small simulated communities for the MultiOcc tests."""

import numpy as np
import pandas as pd

from jaxocc import MultiOcc, Surveys

SPECIES = ["wren", "robin"]


def community(sites=40, seasons=3, seed=0):
    """One tidy table: uneven visits, some missing results, and a covariate that changes with the season."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame({"site": [f"s{n}" for n in range(sites)], "x": rng.uniform(0, 1000, sites)})
    places = places.assign(y=rng.uniform(0, 1000, sites), elev=rng.normal(size=sites))
    units = places.merge(pd.DataFrame({"season": 2001 + np.arange(seasons)}), how="cross")
    units["wet"] = rng.normal(0.5, 1.5, len(units))
    visits = units.loc[units.index.repeat(rng.choice([1, 3, 4, 9], len(units), p=[0.15, 0.45, 0.3, 0.1]))]
    visits = visits.assign(effort=rng.normal(1, 2, len(visits)))
    for sign, name in zip((1, -1), SPECIES, strict=True):
        present = rng.normal(0.1 + 0.5 * units.wet * sign + 0.8 * np.sin(units.x / 200)) > 0
        found = present[visits.index] & (rng.normal(0.2 + 0.15 * visits.effort) > 0)
        visits[name] = np.where(rng.random(len(visits)) < 0.1, np.nan, found)
    return visits.reset_index(drop=True)


def model(visits=None, **options):
    defaults = {"species": SPECIES, "occupancy": "wet", "detection": "effort", "threshold": 300, "q": 3}
    return MultiOcc(Surveys(community() if visits is None else visits), **defaults | options)
