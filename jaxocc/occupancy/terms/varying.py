"""Terms that wrap another: times a number, or with a copy for each level of a factor."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.formulas.arguments import Factor
from jaxocc.latent.design import Design
from jaxocc.latent.hyperparameters import Correlation
from jaxocc.latent.replicated import Replicated
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.readers.tables import Table


class Wrapper(FormulaTerm):
    """It is its `inner` term in all but what a subclass changes."""

    def __init__(self, inner: FormulaTerm) -> None:
        super().__init__(inner.setting)
        self.inner, self.latent, self.description, self.purpose = inner, inner.latent, inner.description, inner.purpose
        self.dims, self.coords, self.inputs, self.groups = inner.dims, inner.coords, inner.inputs, inner.groups
        self.picture, self.panels = inner.picture, inner.panels

    def shown(self) -> Rows:
        return self.inner.shown()

    @property
    def tracked_dims(self) -> tuple[str, ...]:
        return self.inner.tracked_dims

    @property
    def kind(self) -> Hashable:
        return self.inner.kind

    def cautions(self, posterior: xr.Dataset) -> list[str]:
        return self.inner.cautions(posterior)


def innermost(term: FormulaTerm) -> FormulaTerm:
    return innermost(term.inner) if isinstance(term, Wrapper) else term


class Scaled(Wrapper):
    """The inner term is a slope on `number`, which `text` names and which `reads` some columns."""

    def __init__(
        self, inner: FormulaTerm, text: str, number: Callable[[Table], np.ndarray], reads: Mapping[str, bool]
    ) -> None:
        super().__init__(inner)
        self.text, self.number, self.reads, self.inputs = text, number, reads, {**inner.inputs, **reads}
        self.description = f"{inner.description}; times {text}"

    @property
    def is_slope(self) -> bool:
        """Otherwise the number marks one level of a factor."""
        return all(self.reads.values())

    def design(self, rows: Rows) -> Design:
        design = self.inner.design(rows)
        return replace(
            design, columns=design.weighted((self.number(rows.table) * self.setting.unit).astype(np.float32))
        )

    def _times(self, effect: Effect, rows: Rows) -> Effect:
        number = self.number(rows.table)
        return lambda some: number[some, None] * effect(some)

    def at(self, draws: Draws, rows: Rows) -> Effect:
        return self._times(self.inner.at(draws, rows), rows)

    def typical(self, draws: Draws, rows: Rows) -> Effect:
        return self._times(self.inner.typical(draws, rows), rows)

    def table(self, draws: Draws) -> tuple[pd.DataFrame, Effect]:
        return self.inner.table(draws)


class Copies(Wrapper):
    """Copies that share their hyperparameters: one for each of the `labels`, which are values of `column`."""

    def __init__(
        self, inner: FormulaTerm, column: str, dim: str, labels: pd.Index, correlation: Correlation | None = None
    ) -> None:
        super().__init__(inner)
        self.column, self.labels, self.latent = column, labels, Replicated.of(inner.latent, len(labels), correlation)
        self.dims, self.coords, self.panels = (dim, *inner.dims), {**inner.coords, dim: labels}, [column]
        self.groups = [*inner.groups, column]

    def codes(self, table: Table) -> np.ndarray:
        raise NotImplementedError

    def one(self, draws: Draws, code: int) -> Draws:
        return draws.copy(code)

    def design(self, rows: Rows) -> Design:
        return replace(self.inner.design(rows), copy=self.codes(rows.table).astype(np.int32), copies=len(self.labels))

    def _by_copy(self, effect: Callable[[Draws, Rows], Effect], draws: Draws, rows: Rows) -> Effect:
        codes = self.codes(rows.table)
        return rows.by_code(codes, lambda code, some: effect(self.one(draws, code), some), draws.sample.size)

    def at(self, draws: Draws, rows: Rows) -> Effect:
        return self._by_copy(self.inner.at, draws, rows)

    def typical(self, draws: Draws, rows: Rows) -> Effect:
        return self.inner.typical(replace(draws, values=draws.values.mean(axis=0)), rows)

    def table(self, draws: Draws) -> tuple[pd.DataFrame, Effect]:
        tables = [self.inner.table(draws.copy(code)) for code in range(len(self.labels))]
        frame = pd.DataFrame({self.column: self.labels}).merge(tables[0][0], how="cross", suffixes=("_by", ""))
        codes = np.repeat(np.arange(len(tables)), len(tables[0][0]))
        return frame, Rows(Table(frame, "the copies")).by_code(
            codes, lambda code, _: tables[code][1], draws.sample.size
        )

    @property
    def tracked_dims(self) -> tuple[str, ...]:
        return self.dims[0], *self.inner.tracked_dims


class PerLevel(Copies):
    def __init__(self, inner: FormulaTerm, factor: Factor) -> None:
        super().__init__(inner, factor.column, f"{inner.latent.name}_by", pd.Index(factor.levels))
        self.factor = factor
        self.description = f"{inner.description}; one for each of the {len(factor.levels)} levels of {factor.column}"

    def codes(self, table: Table) -> np.ndarray:
        return self.factor.codes(table)

    def typical(self, draws: Draws, rows: Rows) -> Effect:
        """If the factor is a covariate too, a row has its own level's term."""
        if self.column not in self.setting.formula.plain.variables:
            return super().typical(draws, rows)
        return self._by_copy(self.inner.typical, draws, rows)
