"""The parts of a model that each have a formula, and the rows that each covers."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxocc.likelihoods.dynamic import STEP_ROLES
from jaxocc.likelihoods.likelihood import VISIT_ROLES
from jaxocc.occupancy.terms.grid import Grid
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.readers.tables import Table
from jaxocc.surveys.selection import Selection


class Part(NamedTuple):
    """A role, such as detection; for the visits of one source, if there are several."""

    role: str
    source: str | None = None

    @property
    def on_visits(self) -> bool:
        return self.role in VISIT_ROLES

    @property
    def stem(self) -> str:
        """With which its terms' names begin."""
        return "_".join([self.role, *re.findall(r"[^\W_]+", self.source or "")])

    def labelled(self, label: str) -> str:
        return label if self.source is None else f"{self.source}:{label}"


@dataclass(frozen=True)
class Domain:
    """A part's rows.

    Attributes:
        table: with any site-seasons that have no visit. It has a `season`.
        rows: those that are fitted.
        visits: their places among all the visits, if they are only some.
    """

    table: Table
    rows: Rows
    chosen: Selection
    times: np.ndarray
    visits: np.ndarray | None = None

    @cached_property
    def grid(self) -> Grid:
        """For a part that is not on the visits."""
        return Grid(self.table, self.chosen, self.times)


def _with_season(table: Table, chosen: Selection, unit: np.ndarray | slice) -> Table:
    return Table(table.frame.assign(season=chosen.seasons.array.take(chosen.unit_season[unit])), table.name)


def of_visits(chosen: Selection, times: np.ndarray, among: np.ndarray | None) -> Domain:
    """`among` says which visits the part covers."""
    table, site = _with_season(chosen.visits, chosen, chosen.visit_unit), chosen.unit_site[chosen.visit_unit]
    if among is None or among.all():
        return Domain(table, Rows(table, site), chosen, times)
    table = Table(table.frame[among].infer_objects(), table.name)
    return Domain(table, Rows(table, site[among]), chosen, times, np.flatnonzero(among))


def of_units(chosen: Selection, times: np.ndarray) -> Domain:
    table = _with_season(chosen.units, chosen, slice(None))
    return Domain(table, Rows(table, chosen.unit_site)[np.unique(chosen.visit_unit)], chosen, times)


def seasons_of(role: str) -> slice:
    """Under dynamics: the first, or each that a step leaves."""
    return slice(-1) if role in STEP_ROLES else slice(1)


def of_seasons(chosen: Selection, times: np.ndarray, span: slice) -> Domain:
    """Every site in the first so many seasons."""
    kept = chosen.unit_season < len(times[span])
    some = replace(
        chosen,
        seasons=chosen.seasons[span],
        unit_site=chosen.unit_site[kept],
        unit_season=chosen.unit_season[kept],
        units=Table(chosen.units.frame[kept].infer_objects(), chosen.units.name),
    )
    table = _with_season(some.units, some, slice(None))
    return Domain(table, Rows(table, some.unit_site), some, times[span])
