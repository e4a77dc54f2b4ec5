"""Arrays for the reference model, from one tidy table in which every site is in every season."""

import numpy as np
import pandas as pd

from models.multiocc.reference import Arrays, moran


def arrays(
    visits: pd.DataFrame, species: list[str], occupancy: list[str], detection: list[str], threshold: float, q: int
) -> Arrays:
    visits = visits.sort_values(["season", "site"]).assign(one=1.0)
    units = visits.groupby(["season", "site"])
    first, sites = units.first(), visits["site"].nunique()
    X = first[["one", *occupancy]].to_numpy(float).reshape(-1, sites, 1 + len(occupancy))
    K, Q = moran(X, first[["x", "y"]].to_numpy(float)[:sites], threshold, q)
    used = (visits[detection].notna().all(axis=1) & visits[species].notna().any(axis=1)).to_numpy()
    W, y = (visits[columns].to_numpy(float)[used] for columns in (["one", *detection], species))
    return Arrays(X, K, Q, W, y, np.asarray(units.ngroup())[used])
