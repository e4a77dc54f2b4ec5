"""What a model knows of a term in its formula, and the functions that a formula may call."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Literal, TypeVar

import pandas as pd
import xarray as xr

from jaxocc.latent.design import Design
from jaxocc.latent.term import Term
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.setting import Setting


class FormulaTerm(ABC):
    """A subclass sets `latent`, `description`, `dims`, `coords` and the columns that it reads. It supplies two methods.

    Attributes:
        latent: the term in the sampler.
        dims, coords: of its values in a fit.
        inputs: the covariates that it is a function of, and whether each is a number.
        groups: the other columns that it reads. A typical prediction averages over their levels.
        picture: how its `table` is drawn.
        panels: the columns of that table for each of whose values there is a panel.
    """

    latent: Term
    description: str
    dims: tuple[str, ...]
    coords: Mapping[str, Any] = {}
    inputs: Mapping[str, bool] = {}
    groups: Sequence[str] = ()
    picture: Literal["curve", "map", "levels"] = "curve"
    panels: Sequence[str] = ()

    def __init__(self, setting: Setting) -> None:
        self.setting, self.label, self.role, self.part = setting, setting.label, setting.role, setting.part
        self.purpose = f"{setting.role} {setting.label}"  # of its fresh noise

    @abstractmethod
    def design(self, rows: Rows) -> Design:
        """At rows whose levels are all among the fitted ones. Levels are numbered as in `coords`."""

    @abstractmethod
    def shown(self) -> Rows:
        """The rows of its table. Their columns say what each is."""

    def at(self, draws: Draws, rows: Rows) -> Effect:
        """What it adds to the predictor at any rows. Override it if they may have new levels."""
        design = self.design(rows)
        return lambda some: design.at_draws(draws.values, some)

    def typical(self, draws: Draws, rows: Rows) -> Effect:
        """The same, from the `inputs` alone."""
        if self.inputs:
            return self.at(draws, rows)
        average = draws.values.mean(axis=0)
        return lambda some: average

    def table(self, draws: Draws) -> tuple[pd.DataFrame, Effect]:
        rows = self.shown()
        return rows.table.frame, self.at(draws, rows)

    @property
    def tracked_dims(self) -> tuple[str, ...]:
        """Of its levels, if it is long."""
        return self.dims

    @property
    def kind(self) -> Hashable:
        """Two terms of one kind with the same design mean the same."""
        return type(self)

    def cautions(self, posterior: xr.Dataset) -> list[str]:
        return []


F = TypeVar("F", bound=Callable[..., FormulaTerm])
FUNCTIONS: dict[str, Callable[..., FormulaTerm]] = {}


def formula_function(name: str) -> Callable[[F], F]:
    """Let formulas call `name`. It is given a `Setting`, the text of each argument, and any options but `by`."""

    def register(make: F) -> F:
        FUNCTIONS[name] = make
        return make

    return register
