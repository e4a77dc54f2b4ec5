"""The species' traits, which shift the community's means."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, counted, listing
from jaxocc.formulas.formula import INTERCEPT, Formula
from jaxocc.readers.labels import as_text, tidy
from jaxocc.readers.tables import Table, read_table


class Traits(NamedTuple):
    """`columns` is the part of the table that the model uses, as JSON."""

    terms: list[str]
    matrix: np.ndarray  # (species, term), after a column of ones
    columns: dict[str, Any] | None


def _key(name: object) -> str:
    return tidy(as_text(name)).casefold()


def _stored(column: pd.Series) -> Any:
    """With the order of any categories, which decides a factor's reference level."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return {"values": column.tolist(), "categories": column.cat.categories.tolist(), "ordered": column.cat.ordered}
    return column.tolist()


def _restored(column: Any) -> Any:
    return pd.Categorical(**column) if isinstance(column, dict) and "categories" in column else column


def _rows(source: Any, species: list[str]) -> Table:
    """One for each species, in their order."""
    if isinstance(source, dict):
        source = pd.DataFrame({name: _restored(each) for name, each in source.items()})
    if isinstance(source, pd.DataFrame) and "species" not in map(_key, source) and source.index.dtype.kind not in "iu":
        source = source.rename_axis("species").reset_index()
    table = read_table(source, "traits", roles=("species",), labels=("species",))
    if "species" not in table:
        raise InputError(
            f"{table.name} needs a column `species`, with their names. It has: {listing(table.frame, 20)}."
        )
    keyed = Table(table.frame.assign(species=table.frame["species"].map(_key)), table.name)
    wanted = keyed.frame["species"].isin(keys := [_key(name) for name in species])
    Table(keyed.frame[wanted], table.name).require_unique(["species"], "Give each species one row.")
    places = pd.Index(keyed.frame["species"][wanted]).get_indexer(pd.Index(keys))
    if lacking := [name for name, place in zip(species, places, strict=True) if place < 0]:
        raise InputError(
            f"{table.name} has no row for {counted(len(lacking), 'species')}: {listing(lacking)}. Add their traits, "
            "spell them as the surveys do, or leave them out of `species`."
        )
    return Table(table.frame[wanted].iloc[places].assign(species=species), table.name)


def read_traits(source: Any, text: str | None, species: list[str]) -> Traits:
    if (source is None) != (text is None):
        raise InputError('`traits` and `trait_formula` go together, as in traits="traits.csv", trait_formula="mass".')
    if text is None:
        return Traits([], np.ones((len(species), 1)), None)
    formula = Formula(text, "trait")
    table = _rows(source, species).answering_to(formula.variables)
    for name in formula.variables:
        if name in table and len(lacking := table.frame["species"][table.frame[name].isna()]):
            raise InputError(f"{table.name} has no {name!r} for {listing(lacking)}. Fill it in, or leave them out.")
    design = formula.design(table)
    design.require_independent()
    if design.terms[0] != INTERCEPT or len(design.terms) == 1:
        raise InputError(f"`trait_formula` is {text!r}. It needs its intercept, and at least one trait.")
    used = table.frame[list(dict.fromkeys(["species", *formula.variables]))]
    return Traits(design.terms[1:], design.matrix, {str(name): _stored(each) for name, each in used.items()})
