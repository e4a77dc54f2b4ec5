"""How estimators perform over replicates, with the jackknife's Monte Carlo error for every figure."""

from typing import Any

import numpy as np
import pandas as pd

COUNTS = ("unconverged", "set_aside", "failed", "missing")
MEASURES = ("bias", "squared_bias", "variance", "mse", "coverage", "power")


def _means(values: np.ndarray) -> np.ndarray:
    """Over the known values of (replicate, entry): first of all the replicates, and then without each in turn."""
    known = np.isfinite(values)
    filled = np.where(known, values, 0)
    sums, counts = (np.vstack([each.sum(axis=0), each.sum(axis=0) - each]) for each in (filled, known * 1.0))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _measure(rows: pd.DataFrame, pooled: bool) -> pd.DataFrame:
    """Of one estimator in one scenario. `pooled` averages each measure over the entries."""
    names = rows["parameter"].unique()
    wide = rows.pivot(index="replicate", columns="parameter", values=["truth", "estimate", "lower", "upper"])
    truth, estimate, lower, upper = (wide[name][names].to_numpy() for name in ("truth", "estimate", "lower", "upper"))
    error, unknown = estimate - truth, np.where(np.isnan(truth + lower), np.nan, 0)
    bias, mse = _means(error), _means(error**2)
    detected = ((lower > 0) & (truth >= 0)) | ((upper < 0) & (truth <= 0))
    found = [
        bias,
        bias**2,
        mse - bias**2,
        mse,
        _means(((lower <= truth) & (truth <= upper)) + unknown),
        _means(detected + unknown),
    ]
    statuses = rows.pivot(index="replicate", columns="parameter", values="status")[names].to_numpy()
    flags = {name: statuses == name for name in COUNTS[:-1]} | {"missing": ~np.isfinite(estimate)}
    columns: dict[str, Any] = {"replicates": len(wide)}
    columns |= {name: each.any(axis=1).sum() if pooled else each.sum(axis=0) for name, each in flags.items()}
    for name, values in zip(MEASURES, found, strict=True):
        values = _means(values.T)[0][:, None] if pooled else values
        columns[name] = values[0]
        columns[f"{name}_mcse"] = np.sqrt((len(wide) - 1) * values[1:].var(axis=0)) if len(wide) > 1 else np.nan
    return pd.DataFrame({"parameter": rows["variable"].iloc[:1].to_numpy() if pooled else names, **columns})


def performance(estimates: pd.DataFrame, keys: list[str], pooled: bool) -> pd.DataFrame:
    """A row for each combination of `keys` and each parameter; or with `pooled`, each variable."""
    parts = []
    for values, rows in estimates.groupby([*keys, *["variable"] * pooled], sort=False, dropna=False):
        part = _measure(rows, pooled)
        parts.append(part.assign(**dict(zip(keys, values, strict=False)))[[*keys, *part.columns]])
    return pd.concat(parts, ignore_index=True)
