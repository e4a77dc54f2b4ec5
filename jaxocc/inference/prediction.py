"""Predictions as draws, as a table or as a file, a block of rows at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.assess.summaries import BLOCK, STATISTICS, summarise
from jaxocc.data.tables import Source
from jaxocc.errors import InputError, check_names, counted, warn
from jaxocc.inference.analysis import Sample
from jaxocc.inference.export import write_csv

if TYPE_CHECKING:
    from jaxocc.inference.fit import Fit

MOST_BYTES = 2 * 10**9
_MOST_ROWS = 4096  # in a block; kriging holds a small matrix for each


class Predictor:
    def __init__(self, fit: "Fit", source: Source, what: str | None, draws: int | None, typical: bool) -> None:
        self.analysis = fit.model._analysis()
        self.what, self.sample = what or self.analysis.quantities[0], Sample(fit, draws)
        check_names([self.what], self.analysis.quantities, "quantity to predict")
        self.table, self.values, self.dim, self.labels = self.analysis.predict(self.sample, source, self.what, typical)
        if fit.approximate:
            warn(fit._verdict)
        elif not fit.converged:
            warn("The fit has not converged, so these predictions cannot be trusted. Use `fit.extend()`.")
        self.size = len(self.table.frame)
        step = int(
            np.clip(
                BLOCK // (self.sample.size * max(len(self.labels), len(fit.posterior.get("species", ())))),
                1,
                _MOST_ROWS,
            )
        )
        self.blocks = [slice(start, start + step) for start in range(0, self.size, step)]

    def draws(self) -> xr.DataArray:
        shape = (self.sample.chains, len(self.sample.draws), self.size, len(self.labels))
        if (needed := 4 * np.prod(shape, dtype=float)) > MOST_BYTES:
            raise InputError(
                f"Every draw at {counted(self.size, 'row')} would take {needed / 1e9:.1f} GB. Use "
                "`fit.predict_summary`, which works in chunks; or fewer rows; or fewer `draws`."
            )
        result = np.empty(shape, np.float32)
        for rows in self.blocks:
            result[:, :, rows] = np.moveaxis(self.values(rows), -1, 0).reshape(*shape[:2], -1, shape[3])
        coords = {"chain": range(shape[0]), "draw": self.sample.draws, "row": range(self.size)}
        if self.dim is None:
            return xr.DataArray(result[..., 0], coords, name=self.what)
        return xr.DataArray(result, coords | {self.dim: np.array(list(self.labels))}, name=self.what)

    def summaries(self, prob: float) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows, and their (statistic, row, label)."""
        return ((rows, summarise(self.values(rows).astype(np.float32, copy=False), prob)) for rows in self.blocks)

    def frames(self, prob: float) -> Iterator[pd.DataFrame]:
        """Long form: the table's position and keys, any species or state, and the statistics."""
        frame = self.table.frame
        keys = frame[[name for name in self.analysis.keys if name in frame]].reset_index(drop=True)
        for rows, values in self.summaries(prob):
            part = keys.iloc[rows]
            part = part.loc[part.index.repeat(len(self.labels))].rename_axis("row").reset_index()
            if self.dim is not None:
                part[self.dim] = np.tile(np.array(list(self.labels), object), values.shape[1])
            yield part.assign(**dict(zip(STATISTICS, values.reshape(4, -1), strict=True)))

    def write(self, path: Path, prob: float, crs: str | int | None) -> None:
        if path.suffix.casefold() == ".csv":
            return write_csv(self.frames(prob), path)
        from jaxocc.inference.rasters import write_geotiff

        if crs is not None and self.analysis.crs is not None:
            raise InputError("This fit's x and y are on the map that its records were gridded on. Leave `crs` out.")
        names = [[str(label)] if self.dim else [] for label in self.labels]
        write_geotiff(
            self.table, self.summaries(prob), [[self.what, *name] for name in names], crs or self.analysis.crs, path
        )
        if not (crs or self.analysis.crs):
            warn(f'{path.name} has no map projection, so a GIS cannot place it. Give `crs`, such as "EPSG:27700".')


def require_known_format(path: Path) -> None:
    if path.suffix.casefold() not in (".csv", ".tif", ".tiff"):
        raise InputError(f"Cannot tell the format of {path.name}. End its name with .csv, or .tif for a GeoTIFF.")
