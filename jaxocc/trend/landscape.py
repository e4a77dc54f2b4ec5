"""Occupancy over a set of cells, in every season: the recorded sites, or all of a country's cells."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxocc.errors import InputError, counted, warn
from jaxocc.occupancy import linear
from jaxocc.occupancy.results import pooled
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.readers.labels import as_text, encode
from jaxocc.readers.tables import Table
from jaxocc.results.assess.summaries import BLOCK
from jaxocc.results.occupancy.evidence import Evidence
from jaxocc.results.occupancy.trends import Courses
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample
from jaxocc.surveys import new_rows
from jaxocc.surveys.new_rows import Places
from jaxocc.surveys.selection import site_regions
from jaxocc.trend.analysis import TrendAnalysis
from jaxocc.trend.pilot import totals
from jaxocc.trend.terms import REGION

Fitted = Result[TrendAnalysis]
T = TypeVar("T")
_DRAWS = 1000
_SQUARE = 2000  # metres: the Red List's, for the area of occupancy


def read_cells(analysis: TrendAnalysis, cells: Any, by: str | None) -> tuple[Places, pd.Series | None]:
    """Each cell once, with its region."""
    table = new_rows.read_rows(cells, ("x", "y"), analysis.surveys._tables.values())
    if by is not None:
        new_rows.require(table, by, "which says what region each cell is in")
    table = Table(table.frame.drop(columns="site", errors="ignore"), table.name)  # those are not the fit's numbers
    site, xy = analysis.locate(table, needed=True)
    assert xy is not None
    first = np.unique(xy[:, 0] + 1j * xy[:, 1], return_index=True)[1]
    if repeats := len(xy) - len(first):
        warn(f"Left out {counted(repeats, 'row')} of {table.name}: in a cell that an earlier row has.")
    if (site < 0).all():
        raise InputError(
            f"No cell of {table.name} has a visit. List the visited cells too, and give latitude and longitude, or x "
            "and y on the records' map."
        )
    return Places(site[first], xy[first]), None if by is None else table.frame[by].iloc[first]


class Landscape:
    """`codes` are the cells' regions, among the `labels`. With no `by`, there is one, whose label is None."""

    def __init__(self, result: Fitted, by: str | None = None, cells: Any = None) -> None:
        self.result, self.by, self.recorded = result, by, cells is None
        analysis, sites = result.analysis, result.analysis.chosen.sites
        self.places, regions = (
            (Places(np.arange(len(sites)), analysis.xy), None) if cells is None else read_cells(analysis, cells, by)
        )
        self.codes, self.labels = np.zeros(len(self.places.site), int), pd.Index([None])
        if regions is not None:
            (self.codes,), self.labels = encode([regions])
        elif by is not None:
            self.codes, self.labels = site_regions(analysis.recording.surveys, sites, by)

    def occupancy(self, seasons: np.ndarray) -> Iterator[tuple[slice, int, np.ndarray]]:
        """Some cells, the place of a season, and their (cell, draw) probabilities.

        A cell's logit is a straight line over time, plus its region's course.
        """
        analysis, sample = self.result.analysis, Sample(self.result.record, _DRAWS)
        structure = analysis.structure
        terms, labels, (site, xy) = analysis.terms("occupancy"), analysis.chosen.seasons, self.places
        decades = analysis.recording.decades(labels.to_numpy(float))
        seasonal = [term for term in terms if "season" in term.groups]
        assert xy is not None
        cells = analysis.completed(Table(pd.DataFrame(index=range(len(site))), "the cells"), self.places)
        rows, later = (
            Rows(Table(cells.frame.assign(decade=each), cells.name), site, xy, new_rows.hashed(xy))
            for each in (0.0, decades[-1])
        )
        sloping = [term for term in terms if "decade" in term.inputs]
        steady = linear.summed(structure, sample, [term for term in terms if term not in (*seasonal, *sloping)], rows)
        middle, last = (linear.summed(structure, sample, sloping, each) for each in (rows, later))
        regions, region = np.unique(cells.frame[REGION], return_inverse=True)
        grid = pd.DataFrame({"season": labels}).merge(pd.DataFrame({REGION: regions}), how="cross")
        courses = linear.summed(structure, sample, seasonal, Rows(Table(grid, "the seasons")))(slice(None))
        courses = courses.reshape(len(labels), len(regions), -1).astype(np.float32)
        for start in range(0, len(site), step := BLOCK // sample.size):
            level = middle(some := slice(start, start + step))
            slope = ((last(some) - level) / decades[-1]).astype(np.float32)
            level = (level + steady(some)).astype(np.float32)
            for season in seasons:
                yield some, season, expit(level + np.float32(decades[season]) * slope + courses[season, region[some]])

    def _remembered(self, name: str, make: Callable[[], T]) -> T:
        kept = self.result.cache if self.recorded else {}
        if (key := (name, self.by)) not in kept:
            kept[key] = make()
        return cast(T, kept[key])

    def _evidence(self) -> Evidence:
        analysis, site = self.result.analysis, self.places.site
        codes = np.full(len(analysis.chosen.sites), -1)
        codes[site[site >= 0]] = self.codes[site >= 0]
        names = [None if self.by is None else as_text(label) for label in self.labels]
        return Evidence.of(analysis.surveys, analysis.species[0], codes, names)

    def evidence(self) -> Evidence:
        return self._remembered("evidence", self._evidence)

    def _means(self) -> np.ndarray:
        if self.recorded and not self.by:
            return pooled(self.result, "occupancy_index")[:, None]
        shares = totals(self.codes, 1 / np.bincount(self.codes)[self.codes]).tocsc()
        seasons = len(self.result.analysis.chosen.seasons)
        draws = np.zeros((Sample(self.result.record, _DRAWS).size, len(self.labels), seasons))
        for some, season, psi in self.occupancy(np.arange(seasons)):
            draws[..., season] += (shares[:, some] @ psi).T
        return draws

    def courses(self) -> Courses:
        sound = self.result.converged and not self.result.settings.approximate
        return Courses(self._remembered("courses", self._means), self.evidence(), sound)

    def areas(self, season: int) -> tuple[float, np.ndarray]:
        """The side of a square in km, and (region, draw) the expected area in km² of the squares with the species."""
        size, xy = self.result.analysis.recording.lists.grid.cell_size, self.places.xy
        assert xy is not None
        side = size if _SQUARE % size else _SQUARE
        squares, square = np.unique(np.column_stack([self.codes, xy // side]), axis=0, return_inverse=True)
        members, empty = totals(square, np.ones(len(square), np.float32)).tocsc(), np.zeros((), np.float32)
        for some, _, psi in self.occupancy(np.array([season])):
            empty = empty + members[:, some] @ np.log1p(-np.minimum(psi, 1 - 1e-6))
        by_region = totals(squares[:, 0].astype(int), np.full(len(squares), (side / 1000) ** 2))
        return side / 1000, by_region @ -np.expm1(empty)
