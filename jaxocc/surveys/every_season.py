"""A selection with every site in every season, visited or not, as a model of dynamics needs."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, counted, listing
from jaxocc.readers.tables import LeftOut, Table
from jaxocc.surveys.selection import Selection

MOST_SEASONS, _MOST_SKIPPED = 1000, 10  # in all; and for each that the data have


def with_skipped(seasons: pd.Index) -> pd.Index:
    """Numbered seasons, with any between them. The step is the longest of which every gap is a whole number."""
    if not pd.api.types.is_numeric_dtype(seasons) or len(seasons) < 2:
        return seasons
    gaps = np.diff(seasons.to_numpy())
    step = np.gcd.reduce(gaps) if gaps.dtype.kind == "i" else gaps.min()
    places = np.append(0, np.cumsum(gaps / step))
    uneven = np.abs(places - places.round()).max() > 1e-6
    if uneven or places[-1] >= min(MOST_SEASONS, _MOST_SKIPPED * len(seasons)):
        problem = "not whole steps" if uneven else f"{counted(round(places[-1]), 'step')} of {step:g} in all"
        raise InputError(
            f"Colonization and extinction go a season at a time, but the gaps between the seasons {listing(seasons)} "
            f"are {problem}. Number the seasons 1, 2, 3 and so on, leaving out a number for each that was skipped."
        )
    every = seasons[0] + step * np.arange(round(places[-1]) + 1)
    every[places.round().astype(int)] = seasons
    return pd.Index(every)


def one_for_each(values: pd.Series, group: np.ndarray, size: int) -> np.ndarray | None:
    """A row from each group, or -1, if the rows of every group have one value where they have any."""
    codes, first = pd.factorize(values)[0], np.full(size, -1)
    known = np.flatnonzero(codes >= 0)[::-1]
    first[group[known]] = known
    return first if (codes[known] == codes[first[group[known]]]).all() else None


def is_season(values: pd.Series, season: np.ndarray, seasons: pd.Index) -> bool:
    """Whether a column is the season under another name."""
    known = values.notna().to_numpy()
    return bool((values.to_numpy()[known] == seasons.to_numpy()[season[known]]).all())


def _everywhere(values: pd.Series, site: np.ndarray, season: np.ndarray, seasons: pd.Index) -> pd.Series:
    """Site by site. A value is known where it was given, and wherever a site or a season has only one."""
    shape = site.max() + 1, len(seasons)
    source = np.full(shape, -1)
    if is_season(values, season, seasons):
        factor = isinstance(values.dtype, pd.CategoricalDtype)
        return pd.Series(np.tile(seasons, shape[0]), dtype="category" if factor else None)
    if (first := one_for_each(values, site, shape[0])) is not None:
        source[:] = first[:, None]
    elif (first := one_for_each(values, season, shape[1])) is not None:
        source[:] = first
    else:
        source[site, season] = np.arange(len(site))
    return values.reset_index(drop=True).reindex(source.ravel()).reset_index(drop=True)


def every_season(chosen: Selection, needs: Mapping[str, Mapping[str, slice]]) -> Selection:
    """From the first visit on. `needs` has each formula's variables, with the seasons in which they must be known."""
    seasons = with_skipped(chosen.seasons)
    season = seasons.get_indexer(chosen.seasons)[chosen.unit_season]
    first, left_out = season[chosen.visit_unit].min(), chosen.left_out
    if early := int((season < first).sum()):  # they would put `occupancy` in a season of which nothing is known
        left_out += (LeftOut(early, "site-season", f"before the first visit, in {seasons[first]}"),)
    later = np.tile(np.arange(len(seasons)) >= first, len(chosen.sites))
    columns = {
        name: _everywhere(each, chosen.unit_site, season, seasons)[later].reset_index(drop=True)
        for name, each in chosen.units.frame.items()
    }
    seasons, season, shape = seasons[first:], season - first, (len(chosen.sites), len(seasons) - first)
    for role, variables in needs.items():
        for name, span in variables.items():
            if len(gaps := np.argwhere(columns[name].isna().to_numpy().reshape(shape)[:, span])):
                raise InputError(
                    f"The {role} formula needs {name!r} at site {chosen.sites[gaps[0, 0]]} in season "
                    f"{seasons[span][gaps[0, 1]]}, where it is missing ({counted(len(gaps), 'site-season')} in all). "
                    "Occupancy changes whether or not anybody visits. Give the values in a `site_seasons` table with a "
                    f"row for every site and season: Surveys(visits, site_seasons=...). Or use a {name!r} that is "
                    "fixed for each site, such as its mean."
                )
    unit_site, unit_season = np.divmod(np.arange(np.prod(shape)), shape[1])
    index = pd.MultiIndex([chosen.sites, seasons], [unit_site, unit_season], names=["site", "season"])
    return replace(
        chosen,
        seasons=seasons,
        left_out=left_out,
        unit_site=unit_site,
        unit_season=unit_season,
        visit_unit=(chosen.unit_site * shape[1] + season)[chosen.visit_unit],
        units=Table(pd.DataFrame(columns, range(len(index))).set_axis(index), chosen.units.name),
    )
