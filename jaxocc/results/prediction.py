"""Predictions as draws, as a table or as a file, a block of rows at a time."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.errors import InputError, JaxoccWarning, check_names, counted, warn
from jaxocc.readers.maps.geotiff import SUFFIXES
from jaxocc.results.analysis import Analysis, Prediction
from jaxocc.results.assess.summaries import BLOCK, STATISTICS, summarise
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample
from jaxocc.storage import rasters
from jaxocc.storage.export import write_csv
from jaxocc.surveys.new_rows import require
from jaxocc.surveys.raster_rows import RasterRows, names_rasters, read_raster_rows
from jaxocc.surveys.site_rasters import agreed_map

SUMMARY_DRAWS = 400
MOST_BYTES = 2 * 10**9
_MOST_ROWS = 4096  # in a block; kriging holds a small matrix for each


class Predictor:
    """`source` is a table or rasters. Wherever a method takes `crs`, it is the map of the sites' `x` and `y`."""

    def __init__(self, result: Result, source: Any, what: str | None, draws: int | None, typical: bool) -> None:
        self.result, self.source, self.typical, self.analysis = result, source, typical, result.analysis
        self.what, self.sample = what or self.analysis.quantities[0], Sample(result.record, draws)
        check_names([self.what], self.analysis.quantities, "quantity to predict")

    def _read(self, crs: str | int | None) -> tuple[Prediction, RasterRows | None]:
        cells = None
        if names_rasters(self.source):
            cells = read_raster_rows(self.source, self.analysis.needs(self.what, self.typical), crs)
        made = self.analysis.predict(self.sample, cells.table if cells else self.source, self.what, self.typical)
        if self.result.settings.approximate:
            warn(self.result.verdict)
        elif not self.result.converged:
            warn("The fit has not converged, so these predictions cannot be trusted. Use `fit.extend()`.")
        return made, cells

    def _blocks(self, made: Prediction) -> list[slice]:
        each = self.sample.size * max(len(made.labels), len(self.result.posterior.get("species", ())))
        step = int(np.clip(BLOCK // each, 1, _MOST_ROWS))
        return [slice(start, start + step) for start in range(0, len(made.table.frame), step)]

    def _keys(self, made: Prediction, cells: RasterRows | None) -> pd.DataFrame:
        """The columns that say what each row is."""
        frame, names = made.table.frame, dict.fromkeys([*self.analysis.keys, *(cells.cases if cells else ())])
        return frame[[name for name in names if name in frame]].reset_index(drop=True)

    def draws(self) -> xr.DataArray:
        made, cells = self._read(None)
        shape = (self.sample.chains, len(self.sample.draws), len(made.table.frame), len(made.labels))
        if (needed := 4 * np.prod(shape, dtype=float)) > MOST_BYTES:
            raise InputError(
                f"Every draw at {counted(shape[2], 'row')} would take {needed / 1e9:.1f} GB. Use "
                "`fit.predict_summary`, which works in chunks; or fewer rows; or fewer `draws`."
            )
        result = np.empty(shape, np.float32)
        for rows in self._blocks(made):
            result[:, :, rows] = np.moveaxis(made.values(rows), -1, 0).reshape(*shape[:2], -1, shape[3])
        coords = {"chain": range(shape[0]), "draw": self.sample.draws, "row": range(shape[2])}
        if made.dim is None:
            array = xr.DataArray(result[..., 0], coords, name=self.what)
        else:
            array = xr.DataArray(result, coords | {made.dim: np.array(list(made.labels))}, name=self.what)
        if cells is None:
            return array
        return array.assign_coords({name: ("row", each.to_numpy()) for name, each in self._keys(made, cells).items()})

    def _summaries(self, made: Prediction, prob: float) -> Iterator[tuple[slice, np.ndarray]]:
        """Some rows, and their (statistic, row, label)."""
        for rows in self._blocks(made):
            yield rows, summarise(made.values(rows).astype(np.float32, copy=False), prob)

    def table(self, prob: float = 0.95, crs: str | int | None = None) -> pd.DataFrame:
        """Long form: the table's position and keys, any species or state, and the statistics."""
        return pd.concat(self._frames(*self._read(crs), prob), ignore_index=True)

    def _frames(self, made: Prediction, cells: RasterRows | None, prob: float) -> Iterator[pd.DataFrame]:
        keys = self._keys(made, cells)
        for rows, values in self._summaries(made, prob):
            part = keys.iloc[rows]
            part = part.loc[part.index.repeat(len(made.labels))].rename_axis("row").reset_index()
            if made.dim is not None:
                part[made.dim] = np.tile(np.array(list(made.labels), object), values.shape[1])
            yield part.assign(**dict(zip(STATISTICS, values.reshape(4, -1), strict=True)))

    def total(self, by: str | list[str] | None, weights: str | None, prob: float) -> pd.DataFrame:
        """The sum over the rows with each value of `by`, for a quantity that has one value in each row."""
        made, cells = self._read(None)
        usual = [*cells.cases] if cells else ["season"] * ("season" in made.table)
        table, names = made.table, usual if by is None else [by] if isinstance(by, str) else by
        for name in filter(None, (*names, weights)):
            require(table, name, "which the total needs")
        weight = np.ones(len(table.frame), int) if weights is None else table.numbers(weights)
        grouped = table.frame.reset_index(drop=True).groupby(names or np.zeros(len(weight)), observed=True)
        group, totals = grouped.ngroup().to_numpy(), np.zeros((grouped.ngroups, self.sample.size))
        for rows in self._blocks(made):
            np.add.at(totals, group[rows], weight[rows, None] * made.values(rows)[:, 0])
        keys = grouped.size().index.to_frame(index=False)[names]
        size = pd.Series(weight, name=weights or "rows").groupby(group).sum()
        return pd.concat([keys, size, pd.DataFrame(summarise(totals, prob).T, columns=STATISTICS)], axis=1)

    def summary(self, out: Path | None, prob: float, crs: str | int | None) -> pd.DataFrame | Path:
        if out is None:
            return self.table(prob, crs)
        require_known_format(out)
        self.write(out, prob, crs)
        return out

    def write(self, path: Path, prob: float, crs: str | int | None) -> None:
        made, cells = self._read(crs)
        if cells and path.exists() and any(map(path.samefile, cells.files)):
            raise InputError(f"{path} is one of the rasters to predict from. Write to another file.")
        if path.suffix.casefold() == ".csv":
            return write_csv(self._frames(made, cells, prob), path)
        if cells:
            sheet = rasters.sheet_of_rasters(cells)
        else:
            known = self.analysis.crs
            sheet = rasters.sheet_of_table(made.table, agreed_map(known, crs) if known and crs else known or crs)
        layers = [[self.what, str(label)] if made.dim else [self.what] for label in made.labels]
        rasters.write_geotiff(sheet, self._summaries(made, prob), layers, STATISTICS, path)
        if sheet.layout.crs is None:
            warn(f'{path.name} has no map projection, so a GIS cannot place it. Give `crs`, such as "EPSG:27700".')


def require_known_format(path: Path) -> None:
    if path.suffix.casefold() not in (".csv", *SUFFIXES):
        raise InputError(f"Cannot tell the format of {path.name}. End its name with .csv, or .tif for a GeoTIFF.")


def typical_draws(analysis: Analysis, sample: Sample, rows: Any, what: str) -> np.ndarray:
    """(row, label, draw), for a typical site, at rows that were made up and about which nobody need be warned."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxoccWarning)
        return analysis.predict(sample, rows, what, True).values(slice(None))


def curve(result: Result, rows: pd.DataFrame, what: str | None = None, typical: bool = False) -> pd.DataFrame:
    """Summaries at rows that a figure made up, and about which the user need not be warned."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxoccWarning)
        return Predictor(result, rows, what, SUMMARY_DRAWS, typical).table()
