"""What a design cannot tell, said before the fit."""

from collections.abc import Iterator

import numpy as np

from jaxocc.errors import counted, listing
from jaxocc.multistate.regression.formula import Regression
from jaxocc.readers.tables import show
from jaxocc.surveys.census import Census

_CHANGES_A_COEFFICIENT = 5


def _of_quadrats(regression: Regression) -> dict[str, dict[object, int]]:
    """For each covariate of whole quadrats, how many have each of its values."""
    frame, found = regression.fitted.frame, {}
    for name in regression.design.inputs:
        if (column := regression.columns[name]).keys == ("quadrat",) and column.name != "quadrat":
            values = frame[name][~frame.index.get_level_values("quadrat").duplicated()]
            found[name] = values.astype(object).value_counts(sort=False).to_dict()
    return found


def _changes(census: Census) -> int:
    """Between each point's successive first readings."""
    first = np.flatnonzero(census._replicate_of == 0)
    first = first[np.lexsort((census._time_of[first], census._point_of[first]))]
    return int(((np.diff(census._point_of[first]) == 0) & (np.diff(census._state_of[first]) != 0)).sum())


def warnings(census: Census, regression: Regression | None, error: Regression | None) -> Iterator[str]:
    """`regression` is the transitions'."""
    for each in filter(None, (regression, error)):
        yield from filter(None, map(each.covariates.borrowing, each.columns.values()))
    if regression is None:
        return
    for name, counts in _of_quadrats(regression).items():
        lone = [show(value) for value, count in counts.items() if count == 1]
        if lone and (len(counts) == 2 or not regression.design.inputs[name]):
            yield (
                f"{name!r} has only one quadrat at {'the level' if len(lone) == 1 else 'each of the levels'} "
                f"{listing(lone)}, so its effect cannot be told from whatever else sets those quadrats apart. Add "
                "replicate quadrats or merge levels; or report it as a difference between these quadrats alone."
            )
    states, terms = len(census._states), len(regression.design.terms)
    if terms > 1 and (changes := _changes(census)) < _CHANGES_A_COEFFICIENT * terms * states * (states - 1):
        yield (
            f"`transition` has {terms * states * (states - 1):,} coefficients ({terms} terms for each of "
            f"{states * (states - 1)} moves), but the readings show only {counted(changes, 'change')} of state, so "
            "many will only repeat their prior. Use fewer terms, or pool rare states with `min_count`."
        )


def remarks(regression: Regression | None) -> Iterator[str]:
    """Those that call for no warning."""
    if regression is None:
        return
    pooled = any("quadrat" in group.keys for group in regression.groups)
    if not pooled and (names := list(_of_quadrats(regression))):
        yield (
            f"The intervals for {listing(names)} take the quadrats to be alike in all else. If they may differ, add "
            "(1 | quadrat) to `transition`."
        )
