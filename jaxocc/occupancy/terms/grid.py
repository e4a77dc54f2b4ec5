"""Every site in every season, visited or not: the rows of the occupancy index and of the maps."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxocc.latent.design import Design
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.readers.tables import Table
from jaxocc.surveys.every_season import one_for_each
from jaxocc.surveys.selection import Selection


def _nearest_units(chosen: Selection, times: np.ndarray) -> np.ndarray:
    """For each season and site: the unit of that site that is nearest in time, the earlier if two are."""
    sites, seasons = np.arange(len(chosen.sites)), len(chosen.seasons)
    first, stop = (np.searchsorted(chosen.unit_site, sites, side) for side in ("left", "right"))
    key, nearest = chosen.unit_site * seasons + chosen.unit_season, np.empty((seasons, len(sites)), np.int32)
    for season, time in enumerate(times):
        following = np.searchsorted(key, sites * seasons + season)
        before, after = np.maximum(following - 1, first), np.minimum(following, stop - 1)
        gaps = [np.abs(times[chosen.unit_season[unit]] - time) for unit in (before, after)]
        nearest[season] = np.where(gaps[0] <= gaps[1], before, after)
    return nearest


class Grid:
    """A variable that is fixed for a site, or for a season, is known everywhere.

    Any other is `filled`: where it is not known, it takes the site's value in the nearest season.
    """

    def __init__(self, units: Table, chosen: Selection, times: np.ndarray) -> None:
        self.units, self.chosen, shape = units, chosen, (len(times), len(chosen.sites))
        filled: list[str] = []
        self.source: dict[str, np.ndarray] = {}  # for each variable, the unit to read at each season and site
        for name, values in units.frame.items():
            # Seasons first: where each site has only one season, a year is also fixed for a site
            if (first := one_for_each(values, chosen.unit_season, shape[0])) is not None:
                self.source[name] = np.broadcast_to(first[:, None], shape)
            elif (first := one_for_each(values, chosen.unit_site, shape[1])) is not None:
                self.source[name] = np.broadcast_to(first, shape)
            else:
                self.source[name] = self.source[filled[0]] if filled else _nearest_units(chosen, times)
                filled.append(name)
        self.filled = filled if len(units.frame) < np.prod(shape) else []

    def rows(self, variables: Collection[str]) -> Iterator[Rows]:
        """The sites in each season; or only in the first, if these variables never change."""
        sites, seasons = self.chosen.sites, self.chosen.seasons
        steady = all(self.source[name].strides[0] == 0 for name in variables)
        for season in range(1 if steady else len(seasons)):
            index = pd.MultiIndex.from_product([sites, seasons[season : season + 1]], names=["site", "season"])
            columns = {name: self.units.frame[name].array.take(self.source[name][season]) for name in variables}
            yield Rows(Table(pd.DataFrame(columns, index), self.units.name))

    def design(self, variables: Collection[str], design_at: Callable[[Rows], Design]) -> Design:
        """Each of its arrays is (season or 1, site or 1), without an axis along which nothing changes."""
        by_season: dict[int | str, list[np.ndarray]] = {}
        for design in map(design_at, self.rows(variables)):
            columns = {} if design.columns is None else dict(enumerate(design.columns))
            for key, row in (columns | {"level": design.level, "copy": design.copy}).items():
                if row is not None:
                    earlier, row = by_season.setdefault(key, []), (row[:1] if (row == row[0]).all() else row).copy()
                    earlier.append(earlier[0] if earlier and np.array_equal(row, earlier[0]) else row)
        arrays = {
            key: np.stack(np.broadcast_arrays(*(rows[:1] if all(row is rows[0] for row in rows) else rows)))
            for key, rows in by_season.items()
        }
        return replace(
            design,
            level=arrays.pop("level", None),
            copy=arrays.pop("copy", None),
            columns=tuple(arrays.values()) or None,
        )
