"""Formulas and the design matrices they make, through formulaic."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.data.allowlist import ALIAS, Refused, disguise, vet
from jaxocc.data.labels import as_text, encode
from jaxocc.data.tables import Table, show
from jaxocc.errors import InputError, counted, listing, suggest

INTERCEPT = "Intercept"
_GROUP = re.compile(r"(?:^|\+)\s*\(\s*1\s*\|\s*(column_\d+_)\s*\)\s*(?=[-+]|$)")
_EXTRA = {"log1p": np.log1p, "sqrt": np.sqrt, "abs": np.abs, "sin": np.sin, "cos": np.cos}


class Formula:
    """A checked right-hand side. `role` names it in errors, such as "occupancy".

    Attributes:
        variables: every column it reads, grouping columns included.
        groups: the columns with a random intercept, `(1 | group)`.
    """

    def __init__(self, text: str, role: str) -> None:
        import formulaic

        self.text, self.role = text.strip().removeprefix("~").strip() or "1", role
        self.variables: list[str] = []
        try:
            disguised, self.variables = disguise(self.text)
            self.groups = list(dict.fromkeys(self._reveal(alias) for alias in _GROUP.findall(disguised)))
            self._fixed = vet(_GROUP.sub("", disguised).strip().removeprefix("+").strip() or "1")
            self._parsed = formulaic.Formula(self._fixed)
        except Refused as error:
            raise self._error(self._reveal(str(error))) from None
        except (formulaic.errors.FormulaicError, SyntaxError, RecursionError) as error:
            cause = self._reveal(str(error).splitlines()[0])
            raise self._error(f"{cause} Write terms joined by +, such as 'forest + elev'.") from None
        if not len(self._parsed):
            raise self._error("it has no terms. Write '1' for an intercept alone.")

    def _reveal(self, text: str) -> str:
        return ALIAS.sub(lambda m: self.variables[int(m[1])] if int(m[1]) < len(self.variables) else m[0], text)

    def _error(self, problem: str) -> InputError:
        return InputError(f"In the {self.role} formula {self.text!r}: {problem}")

    def _inputs(self) -> dict[str, str]:
        """Alias -> column, for the columns that the fixed terms read."""
        return {match[0]: self.variables[int(match[1])] for match in ALIAS.finditer(self._fixed)}

    def design(self, table: Table) -> "Design":
        """Learn the scaling, bases and levels from `table`, whose rows have no missing value."""
        levels = {}
        for alias, name in self._inputs().items():
            column = table.frame[name]
            declared = re.search(rf"\bC\(\s*{alias}\s*[,)]", self._fixed) is not None
            if pd.api.types.is_datetime64_any_dtype(column) and not declared:
                raise self._error(f"{name!r} holds dates. Use a number, such as the day of the year.")
            if pd.api.types.is_numeric_dtype(column):
                if declared:
                    levels[name] = None  # numbers stay numbers; formulaic finds their levels
            elif isinstance(column.dtype, pd.CategoricalDtype):
                levels[name] = [as_text(level) for level in column.cat.remove_unused_categories().cat.categories]
            elif declared or not _reads_as_numbers(table, name):
                levels[name] = [str(label) for label in encode([column])[1]]
            if name in levels and column.nunique() < 2:
                raise self._error(f"{name!r} has only one level, {show(column.iloc[0])}. Remove it from the formula.")
        seen = {name: set(table.frame[name].unique()) for name, known in levels.items() if known is None}
        factors = {name: known for name, known in levels.items() if known is not None}
        matrix = self._evaluate(self._parsed, table, factors)
        terms = [self._reveal(str(column)) for column in matrix.model_spec.column_names]
        design = Design(self, terms, np.asarray(matrix, float), matrix.model_spec, factors, seen)
        design._require_finite(design.matrix, table)
        return design

    def _evaluate(self, spec: Any, table: Table, factors: dict[str, list[str]]) -> Any:
        frame = pd.DataFrame(index=range(len(table.frame)))
        for alias, name in self._inputs().items():
            if name in factors:
                codes, values = pd.factorize(table.frame[name])
                place = pd.Index(factors[name]).get_indexer([as_text(value) for value in values])
                _refuse_unseen(table, name, place[codes] < 0, factors[name])
                frame[alias] = pd.Categorical.from_codes(place[codes], pd.Index(factors[name]))
            else:
                numbers = table.numbers(name)
                whole = re.search(rf"\bC\(\s*{alias}\s*[,)]", self._fixed) and (numbers % 1 == 0).all()
                frame[alias] = numbers.astype(np.int64) if whole else numbers
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                return spec.get_model_matrix(frame, context=_EXTRA, na_action="ignore", output="numpy")
        except Exception as error:  # formulaic passes on whatever a transform raises
            text = f" Text columns: {listing(factors)}." if factors else ""
            raise self._error(self._reveal(str(error).splitlines()[0]) + text) from None


def _reads_as_numbers(table: Table, name: str) -> bool:
    """Whether a text column is numbers. One typing slip must not turn a measurement into a factor."""
    column = table.frame[name]
    values = pd.Series(column.unique(), dtype=object)
    numeric = pd.to_numeric(values, errors="coerce").notna()
    if not numeric.all() and column.isin(values[numeric]).mean() > 0.5:
        row = int(np.argmax(column.isin(values[~numeric])))
        raise InputError(
            f"{table.where(row)}: {name!r} is {show(column.iloc[row])}, but most of that column is numbers. "
            f"Correct the cell or leave it empty; or write C({name}) if the column is a factor."
        )
    return bool(numeric.all())


def _refuse_unseen(table: Table, name: str, unseen: np.ndarray, levels: Any) -> None:
    if unseen.any():
        row = int(np.argmax(unseen))
        value = table.frame[name].iloc[row]
        raise InputError(
            f"{table.where(row)}: {name!r} is {show(value)}, a level that the fitted data never had. "
            f"{suggest(value, levels)}"
        )


@dataclass(frozen=True)
class Design:
    """A formula's columns on the data it was fitted to, and the means to make the same columns for new rows."""

    formula: Formula
    terms: list[str]
    matrix: np.ndarray
    _spec: Any
    _factors: dict[str, list[str]]
    _numeric_levels: dict[str, set[Any]]

    def apply(self, table: Table) -> np.ndarray:
        """The same columns for new rows, with the fitted data's scaling, bases and levels."""
        table.require_filled(*self.formula._inputs().values())
        for name, seen in self._numeric_levels.items():
            _refuse_unseen(table, name, ~np.isin(table.numbers(name), list(seen)), sorted(seen))
        matrix = np.asarray(self.formula._evaluate(self._spec, table, self._factors), float)
        self._require_finite(matrix, table)
        return matrix

    def _require_finite(self, matrix: np.ndarray, table: Table) -> None:
        bad = ~np.isfinite(matrix)
        if bad.any():
            column = int(np.argmax(bad.any(axis=0)))
            rows = np.flatnonzero(bad[:, column])
            where = "any row" if len(rows) == len(matrix) else table.where(rows[0])
            raise self.formula._error(
                f"{self.terms[column]} is not finite for {where} ({counted(len(rows), 'row')}). Look for the "
                "logarithm of zero or less, a division by zero, or the scaling of a column that never varies."
            )

    def require_independent(self, rows: np.ndarray | slice = slice(None), among: str = "") -> None:
        """Refuse terms that the data in `rows` cannot tell apart. `among` says which rows those are."""
        matrix = self.matrix[rows]
        intercept = self.terms[0] == INTERCEPT
        centred = matrix - matrix.mean(axis=0) * intercept
        size = np.linalg.norm(centred, axis=0)
        if (flat := np.flatnonzero(size <= 1e-11 * np.linalg.norm(matrix, axis=0))[int(intercept) :]).size:
            raise self.formula._error(
                f"{self.terms[flat[0]]} never varies{among}, so it is collinear with the intercept. Remove it."
            )
        terms, scaled = self.terms[intercept:], centred[:, intercept:] / size[intercept:]
        triangle = np.linalg.qr(scaled, mode="r")
        for column, term in enumerate(terms):
            if column >= len(triangle):
                raise self.formula._error(f"it has more terms than there are rows{among}. Use fewer terms.")
            if abs(triangle[column, column]) < 1e-6:
                weights = np.linalg.solve(triangle[:column, :column], triangle[:column, column])
                others = [other for other, weight in zip(terms, weights, strict=False) if abs(weight) > 1e-4]
                raise self.formula._error(
                    f"{term} is collinear with {listing(others)}{among}: the data cannot tell their effects "
                    "apart. Remove one of them."
                )


@dataclass(frozen=True)
class Scaling:
    """The centring and scaling under which samplers work and default priors apply."""

    center: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, matrix: np.ndarray, intercept: bool) -> "Scaling":
        """With `intercept`, which is column 0, the other columns are centred; without, they are only scaled."""
        center = matrix.mean(axis=0) * intercept * (np.arange(matrix.shape[1]) > 0)
        return cls(center, np.sqrt(((matrix - center) ** 2).mean(axis=0)))

    def apply(self, matrix: np.ndarray) -> np.ndarray:
        return (matrix - self.center) / self.scale

    @property
    def to_user(self) -> np.ndarray:
        """The matrix that turns coefficients of the scaled columns into those of the user's columns."""
        matrix = np.diag(1 / self.scale)
        matrix[0] -= self.center / self.scale
        return matrix
