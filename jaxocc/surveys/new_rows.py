"""A table to predict at, matched to the fitted data's sites, seasons and levels."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial
from scipy.spatial import KDTree

from jaxocc.errors import InputError, counted, listing, rounded, suggest, warn
from jaxocc.formulas.formula import Design
from jaxocc.readers.labels import as_text
from jaxocc.readers.maps import projections
from jaxocc.readers.maps.grid import Grid
from jaxocc.readers.tables import Source, Table, read_table, show

_FEWEST_VALUES = 7  # through fewer, a cubic could pass by chance
_LABELS = ("site", "quadrat")
_DEGREES = (("longitude", "decimalLongitude"), ("latitude", "decimalLatitude"))


def other_names(roles: Sequence[str], fitted: Iterable[Table]) -> dict[str, list[str]]:
    """What each key column was also called in the fitted tables."""
    aliases = {role: ["year"] if role in ("season", "time") else [] for role in roles}
    for frame in (table.frame for table in fitted):
        for role in set(roles) & set(frame.columns):
            aliases[role] += [name for name in frame if name not in roles and frame[name].equals(frame[role])]
    return aliases


def read_rows(source: Source | Table, roles: Sequence[str], fitted: Iterable[Table]) -> Table:
    """A key column may go by its role, or by the name that it had in the fitted tables."""
    aliases = other_names(roles, fitted)
    labels = [name for role in _LABELS if role in roles for name in (role, *aliases[role])]
    table = read_table(source, "prediction", roles=(*roles, "year", *sum(_DEGREES, ())), labels=labels)
    for role, names in aliases.items():
        if role not in table and (found := [column for name in names if (column := table.find(name))]):
            table = Table(table.frame.assign(**{role: table.frame[found[0]]}), table.name)
    return table


def require(table: Table, column: str, why: str) -> None:
    """If the table has the column in another case, it gains a copy under this name."""
    if (found := table.find(column)) is None:
        raise InputError(f"{table.name} has no column {column!r}, {why}. It has: {listing(table.frame.columns, 20)}.")
    if found != column:
        table.frame[column] = table.frame[found]
    table.require_filled(column)


def codes_among(values: pd.Series, labels: pd.Index) -> np.ndarray:
    """Each value's place among the fitted labels, or -1."""
    codes, distinct = pd.factorize(values)
    known = pd.Index([as_text(label) for label in labels])
    return np.append(known.get_indexer([as_text(value) for value in distinct]), -1)[codes]


def known_codes(table: Table, column: str, labels: pd.Index, problem: str = "") -> np.ndarray:
    codes = codes_among(table.frame[column], labels)
    if (codes < 0).any():
        raise unknown(
            table, column, int(codes.argmin()), problem or suggest(table.frame[column].iloc[codes.argmin()], labels)
        )
    return codes


def unknown(table: Table, column: str, row: int, cure: str) -> InputError:
    value = show(table.frame[column].iloc[row])
    return InputError(f"{table.where(row)}: {column!r} is {value}, which the fitted data never had. {cure}")


def steps_from(table: Table, column: str, origin: float, step: float, among: np.ndarray, most: int) -> np.ndarray:
    """The whole number of steps from `origin` to each row's time. Only the rows `among` are checked."""
    steps = (table.numbers(column) - origin) / step
    if (bad := np.flatnonzero(among & ((np.abs(steps - steps.round()) > 1e-6) | (np.abs(steps) > most)))).size:
        cure = f"Give a whole number of steps of {step:g} from {origin:g}, and at most {most:,} of them."
        raise unknown(table, column, bad[0], cure)
    return np.where(among, steps, 0).round().astype(int)


def hashed(values: pd.Series | np.ndarray) -> np.ndarray:
    """A number for each label, or for each row of numbers, which depends on nothing else."""
    if isinstance(values, np.ndarray):
        return pd.util.hash_pandas_object(pd.DataFrame(values.astype(float) + 0.0), index=False).to_numpy()
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.util.hash_array(np.array([as_text(value) for value in distinct], object))[codes]


class Places(NamedTuple):
    site: np.ndarray  # among the fitted sites, or -1 for a new one
    xy: np.ndarray | None


def _given_xy(table: Table, crs: str | None) -> np.ndarray | None:
    degrees = [next((name for name in names if name in table), "") for names in _DEGREES]
    if "x" in table or "y" in table:
        table.require("x", "y")
        return np.column_stack([table.numbers("x"), table.numbers("y")])
    if crs is None or not all(degrees):
        return None
    table.require_filled(*degrees)
    xy = projections.moved(np.column_stack([*map(table.numbers, degrees)]), projections.DEGREES, crs)
    if (bad := np.flatnonzero(np.isnan(xy).any(axis=1))).size:
        raise InputError(f"{table.where(bad[0])}: that is no place on Earth. Correct {listing(degrees)}.")
    return xy


def cell_centres(xy: np.ndarray, grid: Grid, fitted: np.ndarray | None) -> np.ndarray:
    """The centre of the cell that holds each point. `fitted` are the centres of the fit's own cells."""
    centres = (np.floor(xy / grid.cell_size) + 0.5) * grid.cell_size
    # Where records came on two national grids, the cells of one are not centred on cells of the other
    if fitted is not None and len(others := fitted[np.abs(fitted / grid.cell_size % 1 - 0.5).max(axis=1) > 1e-6]):
        rows = np.flatnonzero(~np.isnan(xy).any(axis=1))
        distance, near = KDTree(others).query(xy[rows], p=np.inf)
        inside = distance <= grid.cell_size / 2
        centres[rows[inside]] = others[near[inside]]
    return centres


def locate(
    table: Table, sites: pd.Index, fitted: np.ndarray | None, grid: Grid | None, needed: bool, crs: str | None = None
) -> Places:
    """Rows are matched to sites by `site`, or without that column by their coordinates. Records' places are cells.

    Rows may give latitude and longitude if the sites' map is known: as the grid's, or else as `crs`.
    """
    site = codes_among(table.frame["site"], sites) if "site" in table else np.full(len(table.frame), -1)
    if fitted is None:
        if needed:
            require(table, "site", "which the spatial effect needs")
            known_codes(table, "site", sites, "The fit has no coordinates, so it cannot reach a new site.")
        return Places(site, None)
    xy, close = _given_xy(table, crs or (grid.crs if grid else None)), 1e-6 * np.ptp(fitted, axis=0).max()
    xy = np.full((len(site), 2), np.nan) if xy is None else xy
    xy = xy if grid is None else cell_centres(xy, grid, fitted)
    if (moved := np.flatnonzero((site >= 0) & (np.abs(xy - fitted[site]).max(axis=1) > 1000 * close))).size:
        row = moved[0]
        raise InputError(
            f"{table.where(row)}: site {show(table.frame['site'].iloc[row])} is at {listing(map(show, xy[row]))}, but "
            f"at {listing(map(show, fitted[site[row]]))} in the fitted data. Give new sites new names, or drop `site`."
        )
    xy = np.where(site[:, None] >= 0, fitted[site], xy)
    if needed and (lacking := np.flatnonzero(np.isnan(xy).any(axis=1))).size:
        name = f"site {show(table.frame['site'].iloc[lacking[0]])} is new" if "site" in table else "no `site` is named"
        raise InputError(
            f"{table.where(lacking[0])}: {name}, so it needs coordinates in the columns 'x' and 'y'. "
            "Add them, or predict for a typical site and season with typical=True."
        )
    if len(new := np.flatnonzero((site < 0) & ~np.isnan(xy).any(axis=1))):
        tree = KDTree(fitted)
        distance, near = tree.query(xy[new], k=2)
        if "site" not in table:
            alone = (distance[:, 0] <= close) & (distance[:, 1] > close)
            site[new[alone]], xy[new[alone]] = near[alone, 0], fitted[near[alone, 0]]
        limit = max(1e5 * close, 2 * np.quantile(tree.query(fitted, k=2)[0][:, 1], 0.95))
        if (far := distance[:, 0] > limit).any():
            warn(
                f"Far outside the surveyed area: {counted(int(far.sum()), 'row')}, up to "
                f"{rounded(distance[:, 0].max())} from any site. The first is {table.where(new[far.argmax()])}. "
                "Predictions there rest on the covariates alone. Check the units of x and y."
            )
    return Places(site, xy)


def columns_for(design: Design, table: Table, fitted: Table) -> np.ndarray:
    """`design.apply`, with a warning for numbers far beyond those fitted, as numbers in another unit would be."""
    table = table.answering_to(design.inputs)
    matrix = design.apply(table)
    for name in (name for name, numeric in design.inputs.items() if numeric and name not in ("x", "y")):
        seen, values = fitted.numbers(name), table.numbers(name)
        if (far := np.abs(values - (seen.min() + seen.max()) / 2) > np.ptp(seen)).any():
            warn(
                f"{table.where(far.argmax())}: {name!r} is {values[far.argmax()]:g}, far outside the fitted "
                f"{seen.min():g} to {seen.max():g} ({counted(int(far.sum()), 'row')} in all). Check its unit."
            )
    return matrix


def usual_values(inputs: dict[str, bool], fitted: Table) -> dict[str, Any]:
    """Each number's mean, and each factor's mode."""
    return {
        name: fitted.numbers(name).mean() if numeric else fitted.frame[name].mode().iloc[0]
        for name, numeric in inputs.items()
    }


def _powers_of(base: str, inputs: dict[str, bool], fitted: Table) -> dict[str, Polynomial]:
    """The other columns that are polynomials in one, as a square that the user worked out is."""
    some = Table(fitted.frame.iloc[:: 1 + len(fitted.frame) // 1000], fitted.name)
    if not inputs[base] or len(np.unique(x := some.numbers(base))) < _FEWEST_VALUES:
        return {}
    others = {name: some.numbers(name) for name, numeric in inputs.items() if numeric and name != base}
    curves = {name: Polynomial.fit(x, y, 3) for name, y in others.items()}
    return {
        name: curve for name, curve in curves.items() if (curve(x) - others[name]).std() < 3e-3 * others[name].std()
    }


def powers(inputs: dict[str, bool], fitted: Table) -> dict[str, tuple[str, Polynomial]]:
    """Each column that is a polynomial in another, with that other. Of two alike, the shorter name is the base."""
    found: dict[str, tuple[str, Polynomial]] = {}
    bases = []
    for base in sorted(inputs, key=len):
        if base not in found:
            bases.append(base)
            found |= {
                name: (base, each) for name, each in _powers_of(base, inputs, fitted).items() if name not in bases
            }
    return found


def typical_row(inputs: dict[str, bool], fitted: Table) -> Table:
    usual = usual_values(inputs, fitted)
    tied = {name: curve(usual[base]) for name, (base, curve) in powers(inputs, fitted).items()}
    return Table(pd.DataFrame(usual | tied, [0]), "a typical row")


def along(variable: str, inputs: dict[str, bool], fitted: Table) -> pd.DataFrame:
    """Rows in which one covariate runs over its levels or its central 99%, with its powers. The rest are usual."""
    if inputs[variable]:
        # A polynomial runs wild at a few stray rows
        low, high = np.quantile(fitted.numbers(variable), [0.005, 0.995])
        values = np.linspace(low, high, 101)
    else:
        values = np.array(sorted(fitted.frame[variable].unique(), key=str), object)
    tied = {name: curve(values) for name, curve in _powers_of(variable, inputs, fitted).items()}
    return pd.DataFrame(usual_values(inputs, fitted) | {variable: values} | tied)
