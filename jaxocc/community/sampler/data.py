"""What the sampler reads, and the posterior density. A species' values are a column, and so are a factor's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxocc.latent.design import Design
from jaxocc.latent.fixed import NearlyNormal
from jaxocc.latent.gram import end_to_end
from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.latent.term import Cache, Effects, Scale, Term, single
from jaxocc.likelihoods.counted import Counted
from jaxocc.likelihoods.likelihood import Predictors
from jaxocc.sampling.cholesky import Factor
from jaxocc.sampling.fusion import stored
from jaxocc.sampling.indexing import take
from jaxocc.sampling.pytree import pytree, static

LOADING, FACTOR = "factor_loading", "factor"


@pytree
class Alias:
    """The coefficients whose columns a term could stand in for, and the values by which it would."""

    places: Any
    values: Any  # (level, place)


@pytree
class Side:
    """One role's predictor, and the community's distribution of its coefficients, which are of scaled columns.

    Attributes:
        columns: (row, value), for the coefficients and then the `small` terms.
        terms: the formula's others, in its order, which is that of a fit's labels.
        designs: of the large groups, whose levels rows look up.
        mean_prior: of the community's means, flattened from (coefficient, trait).
        sd: of the coefficients among the species.
    """

    role: str = static()
    columns: Any
    terms: tuple[Term, ...]
    designs: dict[str, Design]
    aliases: dict[str, Alias]
    to_user: Any
    mean_prior: NearlyNormal
    sd: Hyperparameter

    @property
    def coef(self) -> str:
        return f"{self.role}_coef"

    @property
    def small(self) -> list[Term]:
        return [term for term in self.terms if term.name not in self.designs]

    @property
    def sizes(self) -> dict[str, int]:
        return {self.coef: len(self.to_user)} | {term.name: term.size for term in self.small}

    def __call__(self, effects: Effects) -> Float[Array, "row species"]:
        total = self.columns @ single(jnp.vstack([effects[name] for name in self.sizes]))
        for name, design in self.designs.items():
            values = take(stored(effects[name]), design.level)
            total += values if design.columns is None else design.columns.T * values
        return total


@pytree
class Point:
    """A value of every parameter.

    Attributes:
        effects: each (value, species): the coefficients, the terms' values and the loadings.
        factors: the parts of the factors' term, each (value, factor).
        means, log_sds: of the coefficients among the species, by role. The first is (coefficient, trait).
        included: which species are part of the community, if that is in doubt.
    """

    effects: Effects
    factors: Effects
    means: dict[str, Array]
    log_sds: dict[str, Array]
    scales: dict[str, Scale]
    caches: dict[str, Cache]
    included: Any = None


@pytree
class Data:
    """A *unit* is a site in a season with at least one visit.

    Attributes:
        named: how many species have names. Any after them were never seen, and may not exist.
        traits: (trait, species), centred and scaled, after a row of ones.
        trait_to_user: the matrix from their coefficients to those of the user's traits.
        factor: the term of which each factor is a draw.
        visit_row, tried: each visit's row, and whether it looked for each named species.
    """

    named: int = static()
    sites: int = static()
    factors: int = static()
    occupancy: Side
    detection: Side
    results: Counted
    unit_site: Any
    traits: Any
    trait_to_user: Any
    factor: Term | None
    visit_row: Any
    tried: Any

    @property
    def sides(self) -> tuple[Side, Side]:
        return self.occupancy, self.detection

    @property
    def species(self) -> int:
        return int(self.traits.shape[1])

    @property
    def own_terms(self) -> dict[str, Term]:
        """Those of which each species has its own values."""
        return {term.name: term for side in self.sides for term in side.terms}

    @property
    def terms(self) -> dict[str, Term]:
        return self.own_terms | ({} if self.factor is None else {FACTOR: self.factor})

    @property
    def spans(self) -> dict[str, slice]:
        """Where each part lies in a species' dense block."""
        sizes = self.occupancy.sizes | self.detection.sizes | ({LOADING: self.factors} if self.factors else {})
        return end_to_end(sizes)

    def likelihood(self, point: Point) -> Counted:
        return self.results if point.included is None else self.results.only(point.included)

    def at_sites(self, factors: Effects, cache: Cache) -> Float[Array, "site factor"]:
        term = self.factor
        assert term is not None
        return jax.vmap(lambda one: term.levels(one, cache), 1, 1)(factors)

    def at_units(self, point: Point) -> Float[Array, "unit factor"] | None:
        return take(self.at_sites(point.factors, point.caches[FACTOR]), self.unit_site) if self.factors else None

    def predict(self, effects: Effects, factors: Float[Array, "unit factor"] | None) -> Predictors:
        occupancy = self.occupancy(effects)
        occupancy += 0 if factors is None else factors @ single(effects[LOADING])
        return {"occupancy": occupancy, "detection": self.detection(effects)}

    def deviations(self, side: Side, point: Point) -> Float[Array, "coefficient species"]:
        """From the community's means, in its sds."""
        offset = point.effects[side.coef] - point.means[side.role] @ self.traits
        return offset * jnp.exp(-point.log_sds[side.role])[:, None]

    def species_log_prior(self, point: Point) -> Float[Array, " species"]:
        total = -(point.effects[LOADING] ** 2).sum(axis=0) / 2 if self.factors else 0
        for side in self.sides:
            total -= (self.deviations(side, point) ** 2).sum(axis=0) / 2 + point.log_sds[side.role].sum()
        for name, term in self.own_terms.items():
            total += log_priors(term, point.effects, point.scales[name], point.caches[name])
        return jnp.asarray(total)

    def community_log_prior(self, point: Point) -> Float[Array, ""]:
        """Of the means, and of the sds' logs."""
        means = (side.mean_prior.log_prob(point.means[side.role].ravel()) for side in self.sides)
        return jnp.asarray(sum(means) + sum(side.sd.log_prior(point.log_sds[side.role]).sum() for side in self.sides))

    def precision(self, point: Point) -> Float[Array, "value value"]:
        """Of the prior of a species' dense block."""
        blocks = []
        for side in self.sides:
            blocks.append(jnp.diag(jnp.exp(-2 * point.log_sds[side.role])))
            blocks += [term.prior(point.scales[term.name], point.caches[term.name]).precision() for term in side.small]
        return block_diag(*blocks, jnp.eye(self.factors))


def log_priors(term: Term, effects: Effects, scale: Scale, cache: Cache) -> Float[Array, " column"]:
    return jax.vmap(lambda one: term.log_prior(one, scale, cache), 1)({part: effects[part] for part in term.parts})


def by_column(factor: Callable[[Array], Factor], information: Float[Array, "... column"]) -> Factor:
    """A factor for each column of a matrix, from that column's information."""

    def applied(step: str) -> Callable[[Array], Array]:
        each = jax.vmap(lambda own, values: getattr(factor(own), step)(values), -1, -1)
        return lambda values: each(information, values)

    log_det = jax.vmap(lambda own: factor(own).log_det, -1)(information).sum()
    return Factor(applied("whiten"), applied("color"), applied("forward"), log_det)
