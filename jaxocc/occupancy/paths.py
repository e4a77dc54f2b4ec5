"""Occupancy at new rows under dynamics: from the first season, a step at a time."""

import warnings
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxocc.errors import InputError, JaxoccWarning
from jaxocc.likelihoods.dynamic import STEP_ROLES
from jaxocc.occupancy.linear import summed
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.rows import Effect, Index, Rows
from jaxocc.occupancy.terms.temporal import MOST_STEPS, time_codes
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.readers.tables import Table
from jaxocc.results.sample import Sample
from jaxocc.surveys import new_rows
from jaxocc.surveys.every_season import is_season, one_for_each


def changing(structure: Structure) -> list[str]:
    """The variables of the states that are not fixed for a site."""
    chosen = structure.chosen
    columns = chosen.units.frame.items()
    return [str(name) for name, each in columns if one_for_each(each, chosen.unit_site, len(chosen.sites)) is None]


def season_at(seasons: pd.Index, number: int) -> object:
    """Counting from 0, and on beyond the last."""
    return seasons[number] if number < len(seasons) else np.round(seasons[0] + number * (seasons[1] - seasons[0]), 9)


def _numbers(table: Table, seasons: pd.Index) -> np.ndarray:
    if not (new := (codes := time_codes(table, "season", seasons)) < 0).any():
        return codes
    steps = new_rows.steps_from(table, "season", seasons[0], seasons[1] - seasons[0], new, len(seasons) + MOST_STEPS)
    if (early := np.flatnonzero(steps < 0)).size:
        raise new_rows.unknown(table, "season", early[0], f"Colonization and extinction run forward from {seasons[0]}.")
    return np.where(new, steps, codes)


class Paths:
    """A row's site has the row's own covariates in every season, but for those that change.

    One of those comes from the table's row for that site and season, or else from the fitted data.
    """

    def __init__(self, structure: Structure, sample: Sample, rows: Rows, typical: bool) -> None:
        self.structure, self.sample, self.typical, self.seasons = structure, sample, typical, structure.chosen.seasons
        self.changing = changing(structure)
        self.rows = replace(rows, table=rows.table.answering_to(self.changing))
        undated = typical and "season" not in rows.table  # that is the first season
        self.numbers = np.zeros(len(rows), int) if undated else _numbers(rows.table, self.seasons)

    @cached_property
    def _sites(self) -> np.ndarray:
        """A number that the rows of one site share."""
        frame, xy = self.rows.table.frame, self.rows.xy
        if "site" in frame:
            return new_rows.hashed(frame["site"])
        return np.zeros(len(frame), int) if xy is None else new_rows.hashed(xy)

    def _given(self, name: str, number: int) -> pd.Series:
        """Each row's value from the table's rows in one season, where there is one."""
        table, now = self.rows.table, np.flatnonzero(self.numbers == number)
        values = table.frame[name].iloc[now] if name in table else pd.Series(np.nan, now)
        known = pd.DataFrame({"site": self._sites[now], "value": values.to_numpy()}, now).dropna().drop_duplicates()
        clash = known["site"].duplicated()
        if clash.any() and (self.numbers > number).any():
            raise InputError(
                f"{table.where(clash.idxmax())}: another row gives this site another {name!r} in the same season, and "
                "later seasons depend on it. Name each site or scenario in a column `site`, or predict them apart."
            )
        found = known[~clash].set_index("site")["value"].reindex(self._sites).to_numpy(object, copy=True)
        found[now] = np.where(values.notna(), values, found[now])
        return pd.Series(found)

    def _fitted(self, name: str, number: int) -> pd.Series:
        chosen, count = self.structure.chosen, len(self.rows)
        column = chosen.units.frame[name]
        if is_season(column, chosen.unit_season, self.seasons):
            return pd.Series([season_at(self.seasons, number)] * count)
        values = column[chosen.unit_season == number].reset_index(drop=True)
        alike = one_for_each(column, chosen.unit_season, len(self.seasons)) is not None
        site = np.zeros(count, int) if alike else np.full(count, -1) if self.rows.site is None else self.rows.site
        return values.reindex(site).reset_index(drop=True)

    def _in_season(self, number: int, among: np.ndarray, terms: list[FormulaTerm]) -> Rows:
        """Some of the rows, as their sites were then."""
        rows, season, columns = self.rows[among], season_at(self.seasons, number), {}
        for name in {name for term in terms for name in (*term.inputs, *term.groups)} & {*self.changing} - {"season"}:
            given = self._given(name, number)
            values = given.where(given.notna(), self._fitted(name, number).astype(object)).iloc[among]
            if values.isna().any():
                raise InputError(
                    f"{rows.table.where(values.isna().argmax())}: occupancy there depends on {name!r} in season "
                    f"{season}, which is not known. Give a table with a row for that site and each earlier season; "
                    'or predict what="equilibrium", which needs no history.'
                )
            columns[name] = values.infer_objects().to_numpy()
        return replace(rows, table=Table(rows.table.frame.assign(**columns, season=season), rows.table.name))

    def _step(self, number: int, terms: list[FormulaTerm]) -> Effect:
        """Of the terms that change. It takes places among all the rows, of those that lie beyond this step."""
        among = np.flatnonzero(self.numbers > number)
        effect = summed(self.structure, self.sample, terms, self._in_season(number, among, terms), self.typical)
        return lambda some: effect(np.searchsorted(among, some))  # type: ignore[arg-type]

    def _role(self, role: str) -> tuple[Effect, list[Effect]]:
        """The terms that are the same at every step, and then the others at each."""
        terms = self.structure.by_role[role]
        varied = [term for term in terms if {*term.inputs, *term.groups} & {"season", *self.changing}]
        steady = summed(self.structure, self.sample, [t for t in terms if t not in varied], self.rows, self.typical)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "New levels of '(season|year)'", JaxoccWarning)  # as any forecast has
            return steady, [self._step(number, varied) for number in range(self.numbers.max()) if varied]

    def occupancy(self) -> Effect:
        terms, every = self.structure.by_role["occupancy"], np.arange(len(self.rows))
        first = summed(self.structure, self.sample, terms, self._in_season(0, every, terms), self.typical)
        roles = [self._role(role) for role in STEP_ROLES] if self.numbers.any() else []

        def at(some: Index) -> np.ndarray:
            rows = every[some]
            psi = expit(np.broadcast_to(first(rows), (len(rows), self.sample.size)))
            steady = [np.broadcast_to(effect(rows), psi.shape) for effect, _ in roles]
            for number in range(self.numbers[rows].max()):
                on = self.numbers[rows] > number
                gain, loss = (
                    expit(same[on] + (steps[number](rows[on]) if steps else 0))
                    for same, (_, steps) in zip(steady, roles, strict=True)
                )
                psi[on] = psi[on] * (1 - loss) + (1 - psi[on]) * gain
            return psi

        return at
