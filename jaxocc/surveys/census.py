"""States read at fixed points, survey after survey."""

import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
from pydantic import PositiveFloat, PositiveInt

from jaxocc import display
from jaxocc.errors import InputError, checked, counted, listing, warn
from jaxocc.readers.labels import encode
from jaxocc.readers.tables import LeftOut, Table, column_roles, read_table, require_mapped, show
from jaxocc.surveys import hits as pin_hits
from jaxocc.surveys.census_covariates import KEYS, Covariates, copies

ROLES = ("quadrat", "point", "x", "y", "time", "replicate", "state")
POOL = "other"
MOST_STEPS, MOST_STATES = 1000, 50


class Census:
    """The state of fixed points, such as the species under each pin of a frame, at two or more surveys.

    Args:
        points: a DataFrame or a path, with a row for each reading: `point`, `x`, `y`, `time` (or `year`) and `state`,
            and optionally `replicate` and `quadrat`. A missing reading has no row, or an empty state.
            Any other column is a covariate.
        columns: your names for those columns, such as `{"point": "pin", "state": "species"}`.
        min_count: pool the states with fewer readings than this, over all quadrats, as "other".
        step: the time that one transition takes, in the units of `time`. Surveys are whole numbers of steps apart.
        covariate_tables: a further table, or a list of them. Each is joined by whichever of `quadrat`, `point`, `time`
            and `replicate` it has.
        hits: which counts, where a pin has several rows: the "top" or "bottom" one, by a column `hit` (1 is the top)
            or `height`; or the "first" or "last" row.
    """

    @checked
    def __init__(
        self,
        points: Any,
        columns: dict[str, str] | None = None,
        *,
        min_count: PositiveInt | None = None,
        step: PositiveFloat = 1,
        covariate_tables: Any = None,
        hits: pin_hits.Rule | None = None,
    ) -> None:
        roles = (*ROLES, *(pin_hits.ROLES if hits else ()))
        mapping = column_roles(columns, roles)

        def read(source: Any, kind: str, roles: Sequence[str]) -> Table:
            labels = ("quadrat", "point", "replicate", "state")
            table = read_table(source, kind, roles=(*roles, "year"), labels=labels, columns=mapping)
            if "time" not in table and "year" in table:
                return Table(table.frame.assign(time=table.frame["year"]), table.name)
            return table

        table = read(points, "points", roles)
        require_mapped(mapping, [table])
        table.require("point", "x", "y", "time", "state")
        given = covariate_tables if isinstance(covariate_tables, list | tuple) else [covariate_tables]
        joined = [read(each, "covariates", KEYS) for each in given if each is not None]
        own = [role for role in roles if role in table]
        extra = table.frame.drop(columns=[*own, *copies(table, ["state"])])
        self._read(Table(table.frame[own], table.name), min_count, step, hits)
        self._join(Table(extra, table.name), joined)
        for message in (*self._notes, *(f"Left out {each}." for each in self._left_out)):
            warn(message)

    def _read(self, table: Table, min_count: int | None, step: float, hits: pin_hits.Rule | None) -> None:
        self._table, self._min_count, self._step, self._hits = table, min_count, step, hits
        self._left_out: list[LeftOut] = []
        self._notes: list[str] = []
        self._used = (table.frame["state"].astype("string").str.strip().fillna("") != "").to_numpy(bool)
        read = Table(table.frame[self._used], table.name)
        if not self._used.any():
            raise InputError(f"{table.name} has no readings: 'state' is empty in every row. Check the column.")
        if not self._used.all():
            reason = f"no state, so a missing reading (the first is {table.where(self._used.argmin())})"
            self._left_out.append(LeftOut(int((~self._used).sum()), "row", reason))
        read.require_filled(*(role for role in ("quadrat", "point", "time", "replicate") if role in read))
        if hits and not (chosen := pin_hits.chosen_hits(read, hits)).all():
            self._left_out.append(LeftOut(int((~chosen).sum()), "row", f"not the pin's {hits} hit"))
            self._used = np.isin(np.arange(len(self._used)), np.flatnonzero(self._used)[chosen])
            read = Table(read.frame[chosen], read.name)
        self._index_points(table)
        self._index_times(read)
        self._index_replicates(read)
        self._index_states(read)

    def _join(self, extra: Table, joined: Sequence[Table]) -> None:
        """`extra` has the covariates in the table of points."""
        self._extra, self._joined = extra, list(joined)
        self._left_out = [*self._left_out, *self._covariates.check(self._places()[list(self._place_keys)])]

    @property
    def _place_keys(self) -> tuple[str, ...]:
        return ("point",) if self._quadrats is None else ("quadrat", "point")

    def _places(self) -> pd.DataFrame:
        """Each point's labels and location."""
        within = {} if self._quadrats is None else {"quadrat": self._quadrats[self._point_quadrat]}
        return pd.DataFrame(within | {"point": self._points, "x": self._xy[:, 0], "y": self._xy[:, 1]})

    @property
    def _covariates(self) -> Covariates:
        """A pin's other hits have no part in them."""
        frame = self._table.frame
        kept = self._used | (frame["state"].astype("string").str.strip().fillna("") == "").to_numpy(bool)
        frame = pd.concat([frame.drop(columns=["state", "true_state"], errors="ignore"), self._extra.frame], axis=1)
        return Covariates([Table(frame[kept], self._table.name), *self._joined], self._step_of)

    @property
    def _survey_steps(self) -> np.ndarray:
        return np.concatenate([[0], self._gaps.cumsum()])

    def _step_of(self, times: np.ndarray) -> np.ndarray:
        """The steps from the first survey, or NaN for a time between two."""
        surveys = self._times.to_numpy(float)
        before = np.maximum(np.searchsorted(surveys, times, "right") - 1, 0)
        steps = self._survey_steps[before] + (times - surveys[before]) / self._step
        return np.where(np.abs(steps - steps.round()) <= 0.02, steps.round(), np.nan)

    def _time_at(self, steps: np.ndarray) -> np.ndarray:
        before = np.searchsorted(self._survey_steps, steps, "right") - 1
        times = self._times.to_numpy(float)[before] + (steps - self._survey_steps[before]) * self._step
        return times.astype(int) if self._times.dtype.kind == "i" and float(self._step).is_integer() else times.round(9)

    def _at_every_step(self) -> "Census":
        """The same, with each skipped time as a survey that has no readings."""
        other, steps = copy(self), self._survey_steps
        other._times, other._time_of = pd.Index(self._time_at(np.arange(steps[-1] + 1))), steps[self._time_of]
        other._gaps = np.ones(steps[-1], int)
        return other

    def _without_covariates(self) -> "Census":
        other = copy(self)
        other._extra, other._joined = Table(self._extra.frame[[]], self._extra.name), []
        return other

    def _with_states(self, states: dict[str, pd.Categorical]) -> "Census":
        """The same readings, with these as their `state` and `true_state`."""
        frame = self._covariates.tables[0].frame[[]].join(self._table.frame.drop(columns="true_state", errors="ignore"))
        extra, used = self._extra.frame.drop(columns="true_state", errors="ignore"), self._table.frame.index[self._used]
        frame = frame.assign(**{name: pd.Series(each, used) for name, each in states.items()})
        if not self._covariates.names:  # otherwise a row without a state may hold a covariate
            frame = frame.loc[used]
        census, name = Census.__new__(Census), "the simulated points"
        census._read(Table(frame, name), None, self._step, self._hits)
        census._join(Table(extra.loc[frame.index], name), self._joined)
        return census

    def _index_points(self, table: Table) -> None:
        """Number the points that were read, by quadrat and then by label, and find where each is."""
        frame, used = table.frame, self._used
        (labels,), names = encode([frame["point"]])
        quadrat, quadrats = np.zeros(len(frame), int), None
        if "quadrat" in table:
            (quadrat,), quadrats = encode([frame["quadrat"]])
        key = np.where((labels < 0) | (quadrat < 0), -1, quadrat * len(names) + labels)
        keys = np.unique(key[used])
        point = pd.Index(keys).get_indexer(key)
        kept, self._point_quadrat = np.unique(keys // len(names), return_inverse=True)
        self._quadrats = None if quadrats is None else quadrats[kept]
        self._points, self._point_of = names[keys % len(names)], point[used]
        if unread := len(np.unique(key[(point < 0) & (key >= 0)])):
            self._left_out.append(LeftOut(unread, "point", "never read"))

        self._xy = np.empty((len(keys), 2))
        for axis, name in enumerate("xy"):
            values = table.numbers(name)
            rows = np.flatnonzero((point >= 0) & ~np.isnan(values))
            placed, first = np.unique(point[rows], return_index=True)
            if len(placed) < len(keys):
                row = np.flatnonzero((point >= 0) & ~np.isin(point, placed))[0]
                raise InputError(f"{table.where(row)}: {self._name(point[row])} has no {name!r}. Give its location.")
            self._xy[:, axis] = values[rows[first]]
            moved = rows[np.abs(values[rows] - self._xy[point[rows], axis]) > 1e-9 * np.ptp(values[rows])]
            if moved.size:
                row, earlier = moved[0], rows[first[point[moved[0]]]]
                cure = "" if quadrats is not None else " If they are in different quadrats, add a `quadrat` column."
                raise InputError(
                    f"{table.where(row)}: {self._name(point[row])} has two locations, with {name} = "
                    f"{show(values[row])} here and {show(values[earlier])} in row {frame.index[earlier]}. "
                    f"A point is fixed: correct one, or give the two places different labels.{cure}"
                )
        if (twins := np.flatnonzero(pd.DataFrame([self._point_quadrat, *self._xy.T]).T.duplicated())).size:
            self._notes.append(
                f"{counted(twins.size, 'point')} at the same location as another, such as {self._name(twins[0])}. "
                "Each counts as a point of its own; if two labels are one point, give them one label."
            )

    def _name(self, point: int) -> str:
        within = "" if self._quadrats is None else f" of quadrat {self._quadrats[self._point_quadrat[point]]}"
        return f"point {self._points[point]}{within}"

    def _index_times(self, read: Table) -> None:
        column = read.frame["time"]
        numeric = pd.to_numeric(column, errors="coerce").notna().to_numpy()
        if column.dtype.kind in "mM" or not numeric.any():
            raise InputError(
                f"{read.where(0)}: the time is {show(column.iloc[0])}, which is not a number. "
                "Give each survey's year, or its number of months or seasons since the first."
            )
        (self._time_of,), self._times = encode([pd.Series(read.numbers("time"))], quantity=True)
        times = self._times.to_numpy(float)
        surveys = pd.Series(self._time_of).groupby(self._point_quadrat[self._point_of]).nunique()
        if surveys.max() == 1:
            which = f"at time {self._times[0]}" if len(times) == 1 else "of each quadrat"
            raise InputError(
                f"{read.name} holds a single survey, {which}. Transitions need at least two surveys of the same points."
            )
        if self._quadrats is not None and (surveys == 1).any():
            self._notes.append(
                f"Surveyed only once, and so without transitions: quadrat {listing(self._quadrats[surveys == 1])}. "
                "Check the spelling of the quadrats' labels."
            )
        steps = np.diff(times) / self._step
        if (odd := np.flatnonzero((np.abs(steps - steps.round()) > 0.02) | (steps < 0.5))).size:
            raise InputError(
                f"{read.where(np.argmax(self._time_of == odd[0] + 1))}: times {self._times[odd[0]]} and "
                f"{self._times[odd[0] + 1]} are not a whole number of steps of {self._step:g} apart. "
                "Give all of a survey's readings one time, and set `step` to the time that one transition takes. If "
                "quadrats follow different schedules, count `time` from each one's first survey."
            )
        if steps.sum() > MOST_STEPS:
            raise InputError(
                f"{read.name}: the times run from {self._times[0]} to {self._times[-1]}, which is over {MOST_STEPS:,} "
                f"steps of {self._step:g}. Correct a mistyped time, or set `step` to the time between surveys."
            )
        self._gaps = steps.round().astype(int)
        step_of = pd.Series(self._survey_steps[self._time_of])
        since_first = step_of - step_of.groupby(self._point_quadrat[self._point_of]).transform("min")
        if (common := int(np.gcd.reduce(since_first.unique()))) > 1:
            self._notes.append(
                f"All surveys are a multiple of {common * self._step:g} apart, but transitions are for a step of "
                f"{self._step:g}, which the data show only indirectly. Consider step={common * self._step:g}."
            )

    def _index_replicates(self, read: Table) -> None:
        keys = {"point": self._points[self._point_of], "time": self._times[self._time_of]}
        if self._quadrats is not None:
            keys = {"quadrat": self._quadrats[self._point_quadrat[self._point_of]]} | keys
        order = np.zeros(len(read.frame), int)
        cure = (
            "Remove a reading entered twice; if the point was read again, number its readings in `replicate`. For "
            'several hits of one pin, give a rule such as hits="top".'
        )
        if "replicate" in read:
            (order,), labels = encode([read.frame["replicate"]])
            keys["replicate"] = labels[order]
        Table(read.frame[[]].assign(**keys), read.name).require_unique(list(keys), cure)
        ranks = pd.Series(order).groupby([self._point_of, self._time_of]).rank(method="first")
        self._replicate_of = ranks.to_numpy(int) - 1

    def _index_states(self, read: Table) -> None:
        column = read.frame["state"]
        (codes,), states = encode([column])
        spellings = defaultdict(list)
        for text in column.unique():
            if isinstance(text, str):
                spellings["".join(unicodedata.normalize("NFKC", text).split()).casefold().removesuffix(".")].append(
                    text
                )
        if alike := [" and ".join(map(repr, sorted(texts))) for texts in spellings.values() if len(texts) > 1]:
            self._notes.append(
                f"Some states differ only by case or spaces, or in some such small way: {listing(alike)}. Extra spaces "
                "are ignored, but any other difference makes a separate state. If they are one, spell it one way."
            )
        rare = np.bincount(codes) < (self._min_count or 0)
        if rare.any():
            pool = next((state for state in states if str(state).casefold() == POOL), POOL)
            rare |= np.array([state == pool for state in states])
            if pooled := [state for state in states[rare] if state != pool]:
                self._notes.append(
                    f"Pooled as {pool!r}, with under {self._min_count} readings each: {listing(pooled)}."
                )
            codes = np.where(rare, (~rare).sum(), np.cumsum(~rare) - 1)[codes]
            states = pd.Index([*map(str, states[~rare]), pool])
        if len(states) == 1:
            cure = "Lower `min_count`." if rare.any() else "Check the column."
            raise InputError(
                f"{read.name} has a single state, {show(states[0])}. Transitions need at least two states. {cure}"
            )
        if len(states) > MOST_STATES:
            raise InputError(
                f"{read.name} has {len(states):,} states ({listing(states, 4)}), and a transition matrix can have "
                f"{MOST_STATES}. Check that 'state' is the right column, or pool rare states with `min_count`."
            )
        self._state_of, self._states = codes, states

    @property
    def points(self) -> pd.DataFrame:
        """A copy of the table as it was read, under the standard column names, with no states pooled."""
        return pd.concat([self._table.frame, self._extra.frame], axis=1).reset_index(drop=True).copy()

    def _stored(self) -> tuple[dict[str, Table], dict[str, Any]]:
        """The tables and the JSON from which `_restore` makes the same object."""
        tables = {"points": self._table} | ({} if self._extra.frame.columns.empty else {"covariates": self._extra})
        tables |= {f"joined_{number}": table for number, table in enumerate(self._joined)}
        return tables, {"min_count": self._min_count, "step": self._step} | ({"hits": self._hits} if self._hits else {})

    @classmethod
    def _restore(cls, tables: dict[str, Table], details: dict[str, Any]) -> "Census":
        census = cls.__new__(cls)
        census._read(points := tables["points"], details["min_count"], details["step"], details.get("hits"))
        joined = [table for kind, table in tables.items() if kind.startswith("joined_")]
        census._join(tables.get("covariates", Table(points.frame[[]], points.name)), joined)
        return census

    def _extent(self) -> str:
        within = "" if self._quadrats is None else f" in {counted(len(self._quadrats), 'quadrat')}"
        times = self._times[np.unique(self._time_of)]
        return (
            f"{counted(len(self._state_of), 'reading')} of {counted(len(self._points), 'point')}{within}, at "
            f"{counted(len(times), 'survey')} ({listing(times, 20)})"
        )

    def _repr_html_(self) -> str:
        return display.panel(*repr(self).split("\n"))

    def __repr__(self) -> str:
        counts = (
            f"{state} ({count:,})" for state, count in zip(self._states, np.bincount(self._state_of), strict=True)
        )
        lines = [
            f"Census: {self._extent()}",
            f"  States (readings): {listing(counts, 30)}",
            f"  Up to {counted(self._replicate_of.max() + 1, 'reading')} of a point at a survey",
            *([f"  Covariates: {listing(names, 30)}"] if (names := self._covariates.names) else []),
            *([f"  Left out {each}" for each in self._left_out] or ["  Nothing left out"]),
        ]
        return "\n".join([*lines, *(f"  {note}" for note in self._notes)])
