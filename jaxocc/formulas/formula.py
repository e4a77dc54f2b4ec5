"""Formulas and the design matrices they make, through formulaic."""

import math
import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from jaxocc.errors import InputError, counted, listing, suggest
from jaxocc.formulas.allowlist import Refused, Vetting
from jaxocc.formulas.covariates import as_factor, is_factor, levels_of
from jaxocc.formulas.no_data import warn_of_no_data_codes
from jaxocc.formulas.scaling import Matrix, dense, plainly_independent
from jaxocc.readers import limits
from jaxocc.readers.tables import Table

INTERCEPT = "Intercept"
_SPARSE_FROM_LEVELS = 100


def formula_error(role: str, text: str, problem: str) -> InputError:
    return InputError(f"In the {role} formula {text!r}: {problem}")


def right_side(text: str, role: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"The {role} formula cannot be {text!r}. Write it as text, such as 'forest + elev'.")
    if len(text) > limits.MOST_FORMULA_CHARACTERS:
        raise InputError(
            f"The {role} formula has {len(text):,} characters, over the limit of "
            f"{limits.MOST_FORMULA_CHARACTERS:,}. Use fewer terms or shorter names."
        )
    return text.strip().removeprefix("~").strip() or "1"


class Formula:
    """A checked right-hand side. `role` names it in errors, such as "occupancy".

    Attributes:
        variables: every column it reads, grouping columns included.
        groups: the columns with a random intercept, `(1 | group)`.
    """

    def __init__(self, text: str, role: str, within: str | None = None) -> None:
        """`within` is the user's whole formula, if this is a part of it."""
        import formulaic

        self.text, self.role, self._within = right_side(text, role), role, within
        self._vetting = vetting = Vetting()
        try:
            code = vetting.vet(self.text)
        except Refused as error:
            raise self._error(vetting.reveal(str(error))) from None
        except RecursionError:
            raise self._error("it is nested too deeply. Work the term out as a column of the table.") from None
        try:
            self._parsed = formulaic.Formula(code)
        except Exception as error:  # formulaic's parser raises built-in errors as well as its own
            cause = vetting.reveal(str(error).partition("\n")[0])
            raise self._error(f"{cause} Write terms joined by +, such as 'forest + elev'.") from None
        self.variables, self.groups = vetting.columns, vetting.groups
        if not len(self._parsed):
            raise self._error("it has no terms. Write '1' for an intercept alone.")
        self._inputs = vetting.inputs(" ".join(map(str, self._parsed)))
        if idle := [name for name in vetting.inputs(code).values() if name not in self._inputs.values()]:
            raise self._error(
                f"{idle[0]!r} takes no part, since '-' removes a term. For a difference, write I(a - b); for a "
                "column with '-' in its name, use `backticks`."
            )
        if INTERCEPT in self._inputs.values():
            raise self._error(f"{INTERCEPT!r} cannot be a column. The intercept is there unless you write '0 +'.")

    def _error(self, problem: str) -> InputError:
        return formula_error(self.role, self._within or self.text, problem)

    def design(self, table: Table) -> "Design":
        """Learn the scaling, bases and levels from `table`, whose rows have no missing value."""
        table = self._with_inputs(table)
        factors = {}
        for alias, name in self._inputs.items():
            if alias.startswith("factor") or (alias.startswith("column") and is_factor(table, name)):
                factors[alias] = self._levels(table, alias, name)
        width = sum(math.prod(_width(str(part), factors) for part in term.factors) for term in self._parsed)
        if limits.too_many_columns(width, len(table.frame)):
            raise self._error(
                f"it makes about {width:,} columns of {counted(len(table.frame), 'row')}, over the limit. "
                "Use fewer interactions, levels or knots."
            )
        frame = self._frame(table, factors)
        for name, alias in {name: alias for alias, name in self._inputs.items() if alias not in factors}.items():
            warn_of_no_data_codes(table, name, frame[alias].to_numpy())
        matrix = self._evaluate(self._parsed, frame, table, factors)
        terms = [self._vetting.reveal(str(column)) for column in matrix.model_spec.column_names]
        design = Design(self, terms, _columns(matrix), matrix.model_spec, factors)
        design._require_finite(design.columns, table)
        return design

    def _with_inputs(self, table: Table) -> Table:
        table = table.answering_to(self._inputs.values())
        for name in self._inputs.values():
            if name not in table:
                raise self._error(f"{table.name} has no column {name!r}. {suggest(name, table.frame.columns)}")
        table.require_filled(*self._inputs.values())
        return table

    def _levels(self, table: Table, alias: str, name: str) -> list[str]:
        levels = levels_of(table, name)
        if len(levels) < 2:
            raise self._error(f"{name!r} has only one level, {listing(map(repr, levels))}. Remove it from the formula.")
        if limits.too_many_columns(len(levels), len(table.frame)):
            raise self._error(f"{name!r} has {len(levels):,} levels, too many for a coefficient each. Group them.")
        for owner, level in self._vetting.named_levels:
            if owner == alias and level not in levels:
                raise self._error(f"{name!r} has no level {level!r} in the fitted data. {suggest(level, levels)}")
        return levels

    def _frame(self, table: Table, factors: dict[str, list[str]]) -> pd.DataFrame:
        columns = {
            alias: as_factor(table, name, factors[alias]) if alias in factors else table.numbers(name)
            for alias, name in self._inputs.items()
        }
        return pd.DataFrame(columns, index=range(len(table.frame)))

    def _evaluate(self, spec: Any, frame: pd.DataFrame, table: Table, factors: dict[str, list[str]]) -> Any:
        from formulaic.errors import DataMismatchWarning

        from jaxocc.formulas.transforms import BadValue, functions

        context = functions(intercept="1" in map(str, self._parsed)) | self._vetting.constants()
        output = "sparse" if sum(map(len, factors.values())) > _SPARSE_FROM_LEVELS else "numpy"
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                warnings.simplefilter("error", DataMismatchWarning)
                return spec.get_model_matrix(frame, context=context, na_action="ignore", output=output)
        except DataMismatchWarning:
            raise self._error(
                f"{table.name} has a level that is not in `levels`, or that the fitted data never had. List them all."
            ) from None
        except Exception as error:  # formulaic passes on whatever a transform raises
            cause = error.__cause__ or error
            if isinstance(cause, BadValue):
                raise self._error(
                    str(cause) if cause.row is None else f"at {table.where(cause.row)}, {cause}"
                ) from None
            raise self._error(self._vetting.reveal(str(error).partition("\n")[0])) from None


def _columns(made: Any) -> Matrix:
    """What formulaic made, kept sparse only if it is nearly all zeros."""
    if not sparse.issparse(made := made.__wrapped__):
        return np.asarray(made, float)
    matrix = sparse.csr_array(made, dtype=float)
    return matrix if matrix.nnz < math.prod(matrix.shape) / 10 else matrix.toarray()


def _width(code: str, factors: dict[str, list[str]]) -> int:
    """About how many columns one part of a term makes. `code` is what `Vetting` wrote."""
    if (factor := re.match(r"(?:C\()?((?:column|factor)_[0-9]+_)", code)) and factor[1] in factors:
        return len(factors[factor[1]]) - 1
    if not code.startswith(("poly(", "bs(", "cr(", "cc(")):
        return 1
    sizes = [int(size) for size in re.findall(r"(?:df|degree)=([0-9]+)", code)]
    sizes += [knots.count(",") + 4 for knots in re.findall(r"knots=\[(.*?)\]", code)]
    return max(sizes, default=3 if code.startswith("bs(") else 1)


@dataclass(frozen=True)
class Design:
    """A formula's columns on the data it was fitted to, and the means to make the same columns for new rows."""

    formula: Formula
    terms: list[str]
    columns: Matrix
    _spec: Any
    _factors: dict[str, list[str]]

    @cached_property
    def matrix(self) -> np.ndarray:
        return dense(self.columns)

    @property
    def inputs(self) -> dict[str, bool]:
        """The table's columns that the terms read, and whether each is a number rather than a factor."""
        factors = {self.formula._inputs[alias] for alias in self._factors}
        return {name: name not in factors for name in self.formula._inputs.values()}

    def levels(self, name: str) -> list[str]:
        """Of one of the `inputs` that is a factor."""
        return next(levels for alias, levels in self._factors.items() if self.formula._inputs[alias] == name)

    def apply(self, table: Table) -> np.ndarray:
        """The same columns for new rows, with the fitted data's scaling, bases and levels."""
        return dense(self.columns_at(table))

    def columns_at(self, table: Table) -> Matrix:
        """As `apply`, but sparse where `columns` would be."""
        table = self.formula._with_inputs(table)
        frame = self.formula._frame(table, self._factors)
        matrix = _columns(self.formula._evaluate(self._spec, frame, table, self._factors))
        self._require_finite(matrix, table)
        return matrix

    def _require_finite(self, matrix: Matrix, table: Table) -> None:
        if not np.isfinite(matrix if isinstance(matrix, np.ndarray) else matrix.data).all():
            bad = ~np.isfinite(dense(matrix))
            column = int(np.argmax(bad.any(axis=0)))
            rows = np.flatnonzero(bad[:, column])
            where = "any row" if len(rows) == len(bad) else table.where(rows[0])
            raise self.formula._error(
                f"{self.terms[column]} is not finite for {where} ({counted(len(rows), 'row')}). Look for the "
                "logarithm of zero or less, a division by zero, or the scaling of a column that never varies."
            )

    def require_independent(self, rows: np.ndarray | slice = slice(None), among: str = "") -> None:
        """Refuse terms that the data in `rows` cannot tell apart. `among` says which rows those are."""
        columns, intercept = self.columns[rows], self.terms[0] == INTERCEPT
        if columns.shape[0] >= len(self.terms) and plainly_independent(columns, intercept):
            return
        matrix = dense(columns)
        if len(matrix) < len(self.terms):
            raise self.formula._error(
                f"it has {counted(len(self.terms), 'term')}, more than the {counted(len(matrix), 'row')}{among}. "
                "Use fewer terms."
            )
        centred = matrix - matrix.mean(axis=0) * intercept
        size = np.linalg.norm(centred, axis=0)
        if (flat := np.flatnonzero(size <= 1e-11 * np.linalg.norm(matrix, axis=0))[int(intercept) :]).size:
            cause = (
                f"never varies{among}, so it is collinear with the intercept" if intercept else f"is always 0{among}"
            )
            raise self.formula._error(f"{self.terms[flat[0]]} {cause}. Remove it.")
        terms, scaled = self.terms[intercept:], centred[:, intercept:] / size[intercept:]
        triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
        for column, term in enumerate(terms):
            if abs(triangle[column, column]) < 1e-6:
                weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
                others = [other for other, weight in zip(terms, weights, strict=False) if abs(weight) > 1e-4]
                raise self.formula._error(
                    f"{term} is collinear with {listing(others)}{among}: the data cannot tell their effects "
                    "apart. Remove one of them."
                )
