"""A census's covariates: what each varies with, and its value at any point and time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, counted, listing, suggest
from jaxocc.readers.labels import encode
from jaxocc.readers.tables import LeftOut, Table, show

KEYS = ("quadrat", "point", "time", "replicate")
_PLACING = (*KEYS, "x", "y", "hit")
# A column of the points follows the first of these within which it has one value. Another table's follows its keys
_GRAINS = (("quadrat",), ("quadrat", "point"), ("time",), ("quadrat", "time"), ("quadrat", "point", "time"), KEYS)


class Column(NamedTuple):
    table: Table
    name: str
    keys: tuple[str, ...]  # that it varies with


def copies(table: Table, roles: Sequence[str]) -> list[str]:
    """The columns that hold one of these under the user's own name."""
    frame = table.frame
    return [name for name in frame if name not in roles and any(frame[name].equals(frame.get(role)) for role in roles)]


def _own_columns(table: Table) -> list[str]:
    return list(table.frame.columns.drop([*_PLACING, *copies(table, _PLACING)], errors="ignore"))


def named_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """With its keys as its index, by which an error then names a row."""
    return rows.set_axis(pd.MultiIndex.from_frame(rows[[key for key in KEYS if key in rows]]))


@dataclass(frozen=True)
class Covariates:
    """`tables` begins with the readings'. `step_of` numbers the steps of time, and gives NaN for a time between two."""

    tables: Sequence[Table]
    step_of: Callable[[np.ndarray], np.ndarray]

    @property
    def names(self) -> list[str]:
        return [name for table in self.tables for name in _own_columns(table)]

    def check(self, places: pd.DataFrame) -> list[LeftOut]:
        """Refuse a table that cannot be joined, and count the rows that match none of the points in `places`."""
        points, *others = self.tables
        owners, left_out = dict.fromkeys(points.frame, points), []
        for table in others:
            if not (keys := [key for key in KEYS if key in table]):
                raise InputError(
                    f"{table.name} has no column to join it by. Add `quadrat`, `point` or `time`, or map your name for "
                    "one in `columns`."
                )
            if strange := [key for key in keys if key not in points]:
                raise InputError(f"{table.name} has {strange[0]!r}, but {points.name} has not. Add it, or remove it.")
            table.require_filled(*keys)
            table.require_unique(keys, "Keep one row, or add the column that tells them apart.")
            for name in table.frame.columns.drop(keys):
                owner = owners.setdefault(name, table)
                if owner is not table and not all(name in copies(each, KEYS) for each in (owner, table)):
                    raise InputError(f"{name!r} is in both {owner.name} and {table.name}. Remove or rename one.")
            known, wanted = self._codes([key for key in keys if key in places], places, table.frame)
            if (unmatched := np.flatnonzero(~np.isin(wanted, known))).size:
                reason = f"of no quadrat or point that was read (the first is {table.where(unmatched[0])})"
                left_out.append(LeftOut(unmatched.size, "row", reason))
        return left_out

    def _codes(self, keys: Sequence[str], *frames: pd.DataFrame) -> list[np.ndarray]:
        """One number for each row's keys, the same in every frame; -1 where one is empty."""
        sizes = [len(frame) for frame in frames]
        parts = {"": np.zeros(sum(sizes))}
        for key in keys:
            if key == "time":
                times = pd.concat([pd.to_numeric(frame[key], errors="coerce") for frame in frames])
                parts[key] = self.step_of(times.to_numpy(float, na_value=np.nan))
            else:
                codes = np.concatenate(encode([frame[key] for frame in frames])[0])
                parts[key] = np.where(codes < 0, np.nan, codes)
        numbers = pd.DataFrame(parts).groupby(list(parts)).ngroup().fillna(-1).to_numpy(int)
        return np.split(numbers, np.cumsum(sizes)[:-1])

    def column(self, name: str) -> Column | None:
        table = next((each for each in self.tables if each.find(name)), None)
        if table is None or (found := table.find(name)) is None:
            return None
        # A key under another name, as `year` is, has a value at skipped times too
        found = next((key for key in KEYS if key in table and table.frame[key].equals(table.frame[found])), found)
        if found in KEYS:
            return Column(table, found, (found,))
        for grain in _GRAINS if table is self.tables[0] else ():
            if grain == ("time",) and not self._agreed_by_quadrats(table, found):
                continue
            (codes,) = self._codes(keys := tuple(key for key in grain if key in table), table.frame)
            if table.frame[found][codes >= 0].groupby(codes[codes >= 0]).nunique().le(1).all():
                return Column(table, found, keys)
        return Column(table, found, tuple(key for key in KEYS if key in table))

    def _agreed_by_quadrats(self, table: Table, name: str) -> bool:
        """Whether each has its own value at each of its times, and some share a time. If not, none lends to another."""
        if "quadrat" not in table:
            return True
        (visit,), (time,) = (self._codes(keys, table.frame) for keys in (("quadrat", "time"), ("time",)))
        visits = pd.DataFrame({"known": table.frame[name].notna().to_numpy(), "time": time})[visit >= 0]
        visits = visits.groupby(visit[visit >= 0]).max()
        return bool(visits["known"].all() and visits["time"].duplicated().any())

    def require(self, name: str, role: str) -> Column:
        if (column := self.column(name)) is None:
            known = [*(key for key in _PLACING if key in self.tables[0]), *self.names]
            raise InputError(f"The {role} formula needs {name!r}, which the census lacks. {suggest(name, known)}")
        return column

    def values(self, column: Column, rows: pd.DataFrame) -> pd.Series:
        """At rows that have its keys. It is empty where it is not known."""
        if column.name in KEYS:
            return rows[column.name]
        known, wanted = self._codes(column.keys, column.table.frame, rows)
        values = column.table.frame[column.name].set_axis(known)
        values = values[values.notna() & (known >= 0)]
        return values[~values.index.duplicated()].reindex(wanted).set_axis(rows.index)

    def filled(self, column: Column, rows: pd.DataFrame) -> pd.Series:
        if (values := self.values(column, rows)).notna().all():
            return values
        keys, lacking = list(column.keys), rows[values.isna().to_numpy()]
        where = " and ".join(f"{key} {show(lacking[key].iloc[0])}" for key in keys) or "any row"
        count = len(lacking[keys].drop_duplicates()) - 1 if keys else 0
        cure = "Fill it in."
        if "time" in keys and "replicate" not in keys:
            cure = (
                "A covariate that changes over time is needed at the start of every step, even in a skipped year. "
                f"Give those values in a table of {listing(keys)} and {column.name}, in `covariate_tables`; or fill "
                "it in, in rows with an empty state."
            )
        raise InputError(
            f"{column.table.name} has no {column.name!r} for {where}{f', nor {count:,} more' * (count > 0)}. {cure}"
        )

    def borrowing(self, column: Column) -> str | None:
        """What to tell the user, if empty cells take their value from other rows."""
        empty = column.table.frame[column.name].isna()
        if column.name in KEYS or not (count := int((empty & self.values(column, column.table.frame).notna()).sum())):
            return None
        return (
            f"{column.name!r} is empty in {counted(count, 'row')} of {column.table.name}. They take the value of the "
            f"other rows with the same {' and '.join(column.keys) or 'keys'}, since it never varies among those."
        )
