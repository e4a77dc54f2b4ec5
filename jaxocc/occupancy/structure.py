"""A model's terms, and the variables that they give a fit."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxocc.engine.sampler import Arrays
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError
from jaxocc.latent.hyperparameters import Correlation
from jaxocc.latent.independent import Independent
from jaxocc.latent.replicated import Replicated
from jaxocc.latent.term import Term
from jaxocc.occupancy.arrays import build_data, likelihood_bytes
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.rows import Draws
from jaxocc.occupancy.terms.setting import Context
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.occupancy.terms.varying import innermost
from jaxocc.results.sample import Sample
from jaxocc.spatial.knots import KnotField
from jaxocc.spatial.space import Space

MOST_SHARED, MOST_SHARED_LEVELS = 1000, 64  # values in the shared block beside the first field's; and of one group
_MOST_CELLS = 2 * 10**7  # of a term's values times the rows that they are summed to


def choose_blocks(terms: list[FormulaTerm]) -> None:
    """Share the mass matrix's dense block among the smallest terms. It is cubic in their joint size."""
    room, plain = MOST_SHARED, [term for term in terms if not isinstance(term.latent, Replicated)]
    first = next((term for term in plain if term.latent.projected and not term.part.on_visits), None)
    for term in sorted((term for term in terms if term is not first), key=lambda term: term.latent.size):
        latent, independent = term.latent, isinstance(term.latent, Independent)
        if isinstance(term, Fixed) or latent.name == SITE:
            continue
        rows = len(terms[0].setting.rows if term.part.on_visits else terms[0].setting.context.chosen.sites)
        able = not latent.projected or (not term.part.on_visits and term in plain)
        if able and latent.size <= min(MOST_SHARED_LEVELS if independent else room, room, _MOST_CELLS / rows):
            term.latent, room = replace(latent, block="shared"), room - latent.size
        elif not independent:
            term.latent = replace(latent, block="own")


class Structure:
    """`parts` has each formula's terms, with its coefficients first. The first part is occupancy, or abundance."""

    def __init__(self, species: str, context: Context, parts: dict[Part, list[FormulaTerm]]) -> None:
        self.species, self.context, self.parts, self.sampled = species, context, parts, context.sampled
        self.surveys, self.chosen, self.xy = context.surveys, context.chosen, context.xy
        self.terms = [term for each in parts.values() for term in each]
        self.by_role = {part.role: [term for term in self.terms if term.role == part.role] for part in parts}
        self.data = self._arrays()

    def _arrays(self) -> Data:
        return build_data(self.by_role, self.context)

    def parts_of(self, role: str) -> list[Part]:
        return [part for part in self.parts if part.role == role]

    def fixed(self, role: str, source: str | None = None) -> Fixed:
        first = self.parts[Part(role, source)][0]
        assert isinstance(first, Fixed)
        return first

    def fields(self, *roles: str) -> list[Field]:
        """By default, those of the states."""
        terms = (term for term in self.terms if (term.role in roles if roles else not term.part.on_visits))
        return [inner for term in terms if isinstance(inner := innermost(term), Field)]

    @property
    def space(self) -> Space | None:
        """Of the states' first field."""
        return next((field.space for field in self.fields()), None)

    @property
    def working_bytes(self) -> int:
        """For weights that are dense before they are cut down, and for the matrices of the terms' own blocks."""
        fields = (field.space.field for field in self.fields(*self.by_role))
        dense = sum(
            each.sizes[0] for each in fields if isinstance(each, KnotField) and each.rule in ("sor", "truncated")
        )
        own = [term for term in self.data.terms.values() if term.block == "own"]
        cells = sum(term.size * (term.each.size if isinstance(term, Replicated) else term.size) for term in own)
        return 24 * dense * len(self.chosen.sites) + 64 * cells + likelihood_bytes(self.data)

    def _hyperparameters(self, term: Term) -> dict[str, tuple[str, ...]]:
        stem = term.naming.stem
        return {
            f"{stem}_{each.label}": (stem,)
            if term.naming.stacked
            else (f"{stem}_{each.label}_level",) * len(each.shape)
            for each in term.hyperparameters
            if not each.known
        }

    @cached_property
    def required(self) -> list[str]:
        """The parameters without which nothing can be simulated."""
        coefficients = [f"{role}_coef" for role in self.by_role]
        others = sorted(
            (term.latent for term in self.terms if not isinstance(term, Fixed)), key=lambda term: term.naming.stacked
        )
        return list(dict.fromkeys([*coefficients, *(name for term in others for name in self._hyperparameters(term))]))

    @cached_property
    def derived(self) -> dict[str, tuple[str, ...]]:
        """The series that follow from the parameters, and their dimensions."""
        return {"occupancy_index": ("season",)} | {name: (dim,) for name, dim in self.data.likelihood.derived.items()}

    @cached_property
    def variables(self) -> Variables:
        coords: dict[str, Any] = {"season": self.chosen.seasons, "site": self.chosen.sites}
        coords |= {"step": self.chosen.seasons[:-1]} if self.sampled.dynamic else {}
        short = dict.fromkeys(self.required, tuple[str, ...]()) | self.derived
        long, tracked = {}, dict[str, tuple[str, ...]](occupancy=("season", "site"))
        for term in self.terms:
            naming = term.latent.naming
            for dim, labels in term.coords.items():
                coords[dim] = [*coords.get(dim, ()), *labels] if naming.stacked else labels
            short |= self._hyperparameters(term.latent)
            if naming.long:
                long[naming.values], tracked[f"{naming.stem}_effect"] = term.dims, term.tracked_dims
            else:
                short[naming.values] = term.dims
        # A spline's coefficients and the like must converge, but a summary has no use for them
        shown = [name for name, dims in short.items() if name in self.required or dims in ((), ("season",))]
        monitored = dict.fromkeys([name for name in short if not name.endswith("_local")], True)
        startable = [name for name in (*short, *long) if name not in self.derived]
        reported = dict.fromkeys(shown, True)
        return Variables(short | long | tracked, coords, reported, startable, self._check, monitor=lambda _: monitored)

    def _check(self, values: Arrays) -> None:
        for term in self.data.terms.values():
            for each, name in zip(term.hyperparameters, self._hyperparameters(term), strict=False):
                low, high = each.bounds() if isinstance(each, Correlation) else (0, np.inf)
                if name in values and not ((low < values[name]) & (values[name] < high)).all():
                    wanted = f"between {low:g} and {high:g}" if high < np.inf else "above 0"
                    raise InputError(f"{name} must be {wanted}. To do without a part, take it out of the model.")

    def truth(self, params: Any) -> Arrays:
        """The values to simulate from. Derived variables may come along, and are passed over."""
        given = {name: value for name, value in params.items() if name not in self.derived}
        values = self.variables.parse(given, "parameter")
        if lacking := [name for name in self.required if name not in values]:
            raise InputError(f"To simulate, `params` also needs {', '.join(lacking)}.")
        return values

    def draws(self, term: FormulaTerm, sample: Sample) -> Draws:
        naming, values = term.latent.naming, sample[term.latent.naming.values]
        hyperparameters = {
            each.label: np.full(sample.size, each.start * each.unit)
            if each.known
            else sample[f"{naming.stem}_{each.label}"]
            for each in term.latent.hyperparameters
        }
        if naming.stacked:
            before = [each.latent.size for each in self.terms[: self.terms.index(term)] if each.latent.naming == naming]
            values = values[sum(before) : sum(before) + term.latent.size]
            hyperparameters = {label: each[len(before)] for label, each in hyperparameters.items()}
        return Draws(values, hyperparameters, sample, term.purpose)
