"""What a term is built from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, listing
from jaxocc.formulas.written import FullFormula
from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.occupancy.terms import parts
from jaxocc.occupancy.terms.parts import Domain, Part
from jaxocc.occupancy.terms.priors import Priors
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.readers.tables import Table
from jaxocc.spatial.kernels import Layout
from jaxocc.surveys.selection import Selection, coordinates
from jaxocc.surveys.surveys import Surveys


class Sampled(NamedTuple):
    """The rows that a model uses, and how they were gathered.

    Attributes:
        covers: the visits that each part's formula covers, if not all.
        source, certain: the columns of the visits with those meanings.
        blank: the variables whose empty cells were filled, under dynamics.
    """

    chosen: Selection
    covers: Mapping[Part, np.ndarray] = {}
    dynamic: bool = False
    source: str | None = None
    certain: str | None = None
    blank: Sequence[str] = ()


@dataclass
class Context:
    """What a model's terms share.

    Attributes:
        stored: what a stored fit holds of the arrays that a later release might derive differently.
        to_store: those arrays, as the terms use them.
        note: tells the user something, and keeps it with the fit.
    """

    surveys: Surveys
    sampled: Sampled
    priors: Priors
    stored: Mapping[str, np.ndarray]
    note: Callable[[str], None]
    to_store: dict[str, np.ndarray] = field(default_factory=dict)
    _domains: dict[Part, Domain] = field(default_factory=dict)

    @property
    def chosen(self) -> Selection:
        return self.sampled.chosen

    def coordinates(self, cure: str) -> np.ndarray:
        """Of the sites. `cure` says how to do without, if the surveys have none."""
        try:
            return coordinates(self.surveys, self.chosen.sites)
        except InputError as error:
            present = all(any(axis in table for table in self.surveys._tables.values()) for axis in "xy")
            raise InputError(f"{error}{'' if present else f' Or {cure}.'}") from None

    @cached_property
    def xy(self) -> np.ndarray | None:
        """If only maps would use the coordinates, they may be absent."""
        try:
            return self.coordinates("")
        except InputError:
            return None

    @cached_property
    def times(self) -> np.ndarray:
        seasons = self.chosen.seasons
        if pd.api.types.is_numeric_dtype(seasons):
            return seasons.to_numpy(float)
        if len(seasons) > 1:
            self.note(
                f"Seasons are taken as evenly spaced, in the order {listing(seasons)}. If that is wrong, number them."
            )
        return np.arange(len(seasons), dtype=float)

    def domain(self, part: Part) -> Domain:
        if part not in self._domains:
            if part.on_visits:
                self._domains[part] = parts.of_visits(self.chosen, self.times, self.sampled.covers.get(part))
            elif self.sampled.dynamic:
                self._domains[part] = parts.of_seasons(self.chosen, self.times, parts.seasons_of(part.role))
            else:
                self._domains[part] = parts.of_units(self.chosen, self.times)
        return self._domains[part]


@dataclass(frozen=True)
class Setting:
    """Where one term stands.

    Attributes:
        label: the term as the user knows it, such as `s(elev)`.
        name: its name in the sampler, with which its variables begin.
        unit: 1 over the typical size of any number that multiplies it.
        copies: how many levels of a factor will each have one.
        source: of the visits that its formula covers, if there are several.
    """

    context: Context
    formula: FullFormula
    label: str
    name: str
    unit: float = 1.0
    copies: int = 1
    source: str | None = None

    @property
    def role(self) -> str:
        return self.formula.role

    @property
    def part(self) -> Part:
        return Part(self.role, self.source)

    @property
    def domain(self) -> Domain:
        return self.context.domain(self.part)

    @property
    def rows(self) -> Rows:
        return self.domain.rows

    @property
    def table(self) -> Table:
        """With any site-seasons that have no visit."""
        return self.domain.table

    def sd(self, stem: str | None = None, start: float = 0.6) -> Hyperparameter:
        return self.context.priors.sd(stem or self.name, self.unit, start)

    @property
    def layout(self) -> Layout:
        """What a stored fit holds of this term. It is empty for a new model, and for the first release's fits."""
        prefix = f"{self.name}_"
        return {key.removeprefix(prefix): each for key, each in self.context.stored.items() if key.startswith(prefix)}

    def store(self, layout: Layout) -> None:
        self.context.to_store |= {f"{self.name}_{key}": each for key, each in layout.items()}
