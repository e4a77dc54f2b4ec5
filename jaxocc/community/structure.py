"""A community's terms, and the variables that they give a fit."""

from functools import cached_property
from typing import Any

import xarray as xr

from jaxocc.community.arrays import build_data
from jaxocc.community.sampler.data import FACTOR, LOADING, Data
from jaxocc.community.traits import Traits
from jaxocc.engine.convergence import Masks
from jaxocc.engine.sampler import Arrays
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.setting import Context
from jaxocc.occupancy.terms.term import FormulaTerm

Dims = dict[str, tuple[str, ...]]


class CommunityStructure(Structure):
    """`names` are the species'. There are `factors` draws of the term `factor`, and `unseen` species with no name."""

    data: Data  # type: ignore[assignment]

    def __init__(
        self,
        names: list[str],
        context: Context,
        parts: dict[Part, list[FormulaTerm]],
        traits: Traits,
        factor: FormulaTerm | None,
        factors: int,
        unseen: int,
    ) -> None:
        self.names, self.traits, self.factor, self.factors, self.unseen = names, traits, factor, factors, unseen
        super().__init__("the community", context, parts)

    def _arrays(self) -> Any:
        return build_data(self.by_role, self.factor, self.factors, self.traits, self.unseen)

    @property
    def working_bytes(self) -> int:
        """For the predictors and their gradients, and for each species' mass matrix."""
        data, size = self.data, sum(each.stop - each.start for each in self.data.spans.values())
        return 16 * (data.results.found.size + data.results.trials.size) + 48 * data.species * size**2

    @cached_property
    def _community(self) -> Dims:
        """The parameters that all the species share."""
        dims: Dims = {}
        for role in self.by_role:
            dims |= dict.fromkeys([f"{role}_mean", f"{role}_sd"], (f"{role}_term",))
            dims |= {f"{role}_trait": ("trait_term", f"{role}_term")} if self.traits.terms else {}
        return dims | {
            name: each for term in self.data.terms.values() for name, each in self._hyperparameters(term).items()
        }

    @cached_property
    def required(self) -> list[str]:
        return list(self._community)

    @cached_property
    def derived(self) -> Dims:
        residual = {"factor_variance": ("axis",), "residual_sd": ("species",), "residual_mean_corr": ("species",)}
        return (residual if self.factors else {}) | ({"species_count": ()} if self.unseen else {})

    @cached_property
    def variables(self) -> Variables:
        coords: dict[str, Any] = {"species": self.names, "season": self.chosen.seasons, "site": self.chosen.sites}
        coords |= {"trait_term": self.traits.terms} | dict.fromkeys([FACTOR, "axis"], range(1, self.factors + 1))
        short, long = dict(self._community), Dims()
        for term in self.terms:
            naming = term.latent.naming
            for dim, labels in term.coords.items():
                coords[dim] = [*coords.get(dim, ()), *labels] if naming.stacked else labels
            (long if naming.long else short)[naming.values] = ("species", *term.dims)
        if self.factor is not None:
            coords |= self.factor.coords
            long |= {LOADING: ("species", FACTOR), self.factor.latent.naming.values: (FACTOR, *self.factor.dims)}
        coefficients = [term.latent.name for term in self.terms if isinstance(term, Fixed)]
        derived = [name for name in self.derived if not name.startswith("residual")]
        reported = dict.fromkeys([*self._community, *derived, *coefficients], True)

        def monitor(posterior: xr.Dataset) -> Masks:
            """With one factor every correlation is 1 or -1, and may never change. Nor need the number of species."""
            steady = {"residual_mean_corr"} if self.factors == 1 else set()
            steady |= (
                {"species_count"} if self.unseen and posterior["species_count"].max() == len(self.names) else set()
            )
            return {name: True for name in (*short, *self.derived) if name not in steady}

        return Variables(short | self.derived | long, coords, reported, [*short, *long], self._check, monitor=monitor)

    def _check(self, values: Arrays) -> None:
        super()._check(values)
        for name in (f"{role}_sd" for role in self.by_role):
            if name in values and not (values[name] > 0).all():
                raise InputError(f"{name} must be above 0. For species that are all alike, give a small number.")
