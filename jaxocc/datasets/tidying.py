"""Steps that several data sets take from their originals to a table of visits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.datasets.download import floats


def standardized(values: pd.Series) -> pd.Series:
    return (values - values.mean()) / values.std()


def spoccupancy_visits(
    results: xr.DataArray, coords: object, covariates: Mapping[str, Any], seasons: Sequence[Any] | np.ndarray
) -> pd.DataFrame:
    """A row for each visit with a result, from the arrays of one of spOccupancy's lists.

    `results` is (species, site, season, survey), with the species' names along `dim_0`. A covariate has the leading
    axes of (site, season, survey). Sites and surveys are numbered from 1.
    """
    keys = ("site", "season", "survey")
    values = results.values.astype(float)
    species = [str(name) for name in results["dim_0"].values]
    _, n_sites, _, n_surveys = values.shape
    x, y = floats(coords).T
    columns = dict(zip(species, values, strict=True)) | {name: floats(each) for name, each in covariates.items()}
    arrays = xr.Dataset(
        {name: (keys[: each.ndim], each) for name, each in (columns | {"x": x, "y": y}).items()},
        {"site": np.arange(n_sites) + 1, "season": np.array(seasons).astype(int), "survey": np.arange(n_surveys) + 1},
    )
    return arrays.to_dataframe(keys).dropna(how="all", subset=species).reset_index()
