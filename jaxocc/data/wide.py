"""A table with a column for each visit, turned into one with a row for each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxocc.data.labels import alike, tidy
from jaxocc.data.tables import Table, stacked
from jaxocc.errors import InputError, listing, suggest

DETECTED = "detected"  # what results are called when they come as `y`, which here is a coordinate
_KEYS = ("site", "season", "year", "survey", "x", "y", "species")
_NUMBERED = re.compile(r"(.*?)[._ -]*(?<![0-9])([0-9]{1,4})")
_EXAMPLE = 'as in repeated={"tit": ["first", "second"], "wind": ["wind_a", "wind_b"]}'

Repeated = Sequence[str] | Mapping[str, str | Sequence[str]]


def stack_visits(table: Table, repeated: Repeated | None) -> tuple[Table, dict[str, list[str]]]:
    """The visits, numbered in `survey`, and the columns from which each repeated one was made."""
    groups = _found(table) if repeated is None else _named(table, repeated)
    if not groups or len({len(columns) for columns in groups.values()}) > 1 or not all(groups.values()):
        sizes = listing(f"{name!r} has {len(columns)}" for name, columns in groups.items()) or "none was found"
        raise InputError(
            f"{table.name} needs a column for each visit, such as tit.1 and tit.2, and as many for each thing that is "
            f"repeated, but {sizes}. Name those that belong to visits, {_EXAMPLE}."
        )
    used = [column for columns in groups.values() for column in columns]
    if len(set(used)) < len(used):
        raise InputError(f"`repeated` uses {max(used, key=used.count)!r} twice. Give each column once.")
    fixed = table.frame.drop(columns=used)
    if "survey" in fixed:
        raise InputError(f"{table.name} has a `survey` column, as if each row were a visit. Use Surveys(visits).")
    if clash := [name for name in groups if name in _KEYS or name in fixed]:
        raise InputError(
            f"The columns {listing(groups[clash[0]])} of {table.name} cannot be called {clash[0]!r}, which is taken. "
            f"Give them another name, {_EXAMPLE}."
        )
    count = len(used) // len(groups)
    visit, row = np.divmod(np.arange(count * len(fixed)), len(fixed))
    frame = fixed.iloc[row].reset_index(drop=True).assign(survey=visit + 1)
    for name, columns in groups.items():
        parts = [table.frame[column] for column in columns]
        if len({part.dtype for part in parts}) > 1:  # so that pandas casts none to another's type
            parts = [part.astype(object).where(part.notna(), np.nan) for part in parts]
        frame[name] = pd.concat(parts, ignore_index=True).infer_objects()
    return stacked(frame, table.name, fixed.index.to_numpy()[row], 0, visit + 1), groups


def _numbered(table: Table) -> dict[str, list[tuple[int, str]]]:
    """The columns that end in a number, in its order, by the rest of their names."""
    stems: dict[str, list[tuple[int, str]]] = {}
    spelling: dict[str, str] = {}
    for column in table.frame.columns:
        if match := _NUMBERED.fullmatch(column):
            stem = spelling.setdefault(match[1].casefold(), match[1])
            stems.setdefault(stem, []).append((int(match[2]), column))
    return {stem: sorted(columns) for stem, columns in stems.items()}


def _in_order(table: Table, columns: list[tuple[int, str]]) -> list[str]:
    names = [name for _, name in columns]
    if [number for number, _ in columns] != list(range(1, len(columns) + 1)):
        raise InputError(
            f"The columns {listing(names)} of {table.name} are not numbered 1, 2, 3 and so on, so they may not be "
            f"visits. List the columns that are, {_EXAMPLE}. Seasons need a row each."
        )
    return names


def _called(stem: str) -> str:
    return DETECTED if stem.casefold() in ("", "y") else stem


def _found(table: Table) -> dict[str, list[str]]:
    stems = {stem: columns for stem, columns in _numbered(table).items() if len(columns) > 1}
    if twice := [columns for stem, columns in stems.items() if re.search(r"[0-9]{4}[._ -]*[^\W\d]*$", stem)]:
        raise InputError(
            f"Columns such as {twice[0][0][1]!r} in {table.name} seem to name a year as well as a visit. Give each "
            f"season a row of its own; or if they are one season's visits, list them, {_EXAMPLE}."
        )
    groups = {_called(stem): _in_order(table, columns) for stem, columns in stems.items()}
    if len(groups) < len(stems):
        raise InputError(f"{table.name} has two sets of columns for {DETECTED!r}. Name each, {_EXAMPLE}.")
    return groups


def _named(table: Table, repeated: Repeated) -> dict[str, list[str]]:
    stems, groups = _numbered(table), {}
    given = repeated if isinstance(repeated, Mapping) else {_called(stem): stem for stem in repeated}
    for name, columns in given.items():
        if isinstance(columns, str):
            if not (stem := alike(columns.rstrip("._ -"), stems)):
                raise InputError(f"{table.name} has no columns such as '{columns}.1'. {suggest(columns, stems)}")
            groups[tidy(name)] = _in_order(table, stems[stem[0]])
        elif lacking := [column for column in columns if table.find(column) is None]:
            raise InputError(f"{table.name} has no column {lacking[0]!r}. {suggest(lacking[0], table.frame.columns)}")
        else:
            groups[tidy(name)] = [table.find(column) or column for column in columns]
    return groups
