"""What the sampler reads, and the posterior density. A *unit* is a site in a season with at least one visit."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxocc.latent.design import Design
from jaxocc.latent.independent import Slice
from jaxocc.latent.normals import Normal
from jaxocc.latent.predictor import Predictor
from jaxocc.latent.term import Cache, Effects, Scale, Term
from jaxocc.likelihoods.likelihood import VISIT_ROLES, Likelihood, Predictors
from jaxocc.likelihoods.static import Static
from jaxocc.sampling.across import summed
from jaxocc.sampling.fusion import uniforms
from jaxocc.sampling.pytree import pytree, static

SITE = "site"  # the term of independent site effects on occupancy, if there is one
MANY_SITES = 30_000


@pytree
class Point:
    """A value of every parameter."""

    effects: Effects
    scales: dict[str, Scale]  # of the terms that have hyperparameters
    caches: dict[str, Cache]

    def scale(self, term: Term) -> Scale:
        return self.scales.get(term.name, jnp.zeros(0))

    def prior(self, term: Term) -> Normal:
        return term.prior(self.scale(term), self.caches.get(term.name))


@pytree
class Data:
    """On a shard, the sites, units and visits are its own, with padding.

    Attributes:
        shape: the numbers of seasons and sites.
        occupancy: the predictor whose rows are the likelihood's clusters. Its role may be abundance.
        others: those of false positives, colonisation and extinction. The last two have designs as `grid` does.
        by_cluster: for a term of the visits whose level and copy never change within a cluster, those of each.
        grid: the designs of `occupancy` at every season and site. Each array is (season or 1, site or 1).
        real_sites: which sites count in the index, if some are only there to give the arrays a usual size.
    """

    shape: tuple[int, int] = static()
    occupancy: Predictor
    detection: Predictor
    likelihood: Likelihood
    by_cluster: dict[str, Design]
    grid: dict[str, Design]
    others: tuple[Predictor, ...] = ()
    shard: Slice | None = None
    real_sites: Any = None

    @property
    def static(self) -> Static:
        """The likelihood, for a move that serves no other."""
        assert isinstance(self.likelihood, Static)
        return self.likelihood

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        return self.occupancy, self.detection, *self.others

    @property
    def unit_site(self) -> Array:
        """The site of each cluster."""
        return self.occupancy.site

    @property
    def terms(self) -> dict[str, Term]:
        return {term.name: term for predictor in self.predictors for term in predictor.terms}

    def predictor_of(self, term: Term) -> Predictor:
        return next(predictor for predictor in self.predictors if term.name in predictor.designs)

    @property
    def shared(self) -> list[Term]:
        """The terms of the mass matrix's shared block, in its order: any fields come last."""
        return sorted((term for term in self.terms.values() if term.block == "shared"), key=lambda term: term.projected)

    @property
    def bordered(self) -> Term | None:
        """The first term with a block of its own. The mass matrix joins it to the shared block, and no other."""
        return next((term for term in self.terms.values() if term.block == "own"), None)

    @property
    def eliminates_sites(self) -> bool:
        """Whether the site effects take that place, and follow the other terms by their Schur complement."""
        return SITE in self.terms and self.bordered is None and isinstance(self.likelihood, Static)

    @property
    def holds_sites(self) -> bool:
        """Whether they then only follow in the Hamiltonian move, whose steps so many more dimensions would shorten."""
        return self.eliminates_sites and self.sites >= MANY_SITES

    @property
    def sites(self) -> int:
        """In all shards."""
        return self.shape[1] if self.shard is None else self.shard.count

    def masked(self, by_site: Array) -> Array:
        return by_site if self.shard is None else self.shard.masked(by_site)

    def mean_over_sites(self, values: Float[Array, "season site"]) -> Float[Array, " season"]:
        if self.real_sites is None:
            return summed(self.masked(values).sum(axis=1, dtype=float)) / self.sites
        return summed(jnp.where(self.real_sites, values, 0).sum(axis=1, dtype=float)) / summed(self.real_sites.sum())

    def own_part(self, effects: Effects) -> Effects:
        """From effects over all shards, those that are here."""
        if self.shard is None or SITE not in effects:
            return effects
        return effects | {SITE: self.shard.own_part(effects[SITE])}

    def site_uniforms(self, key: Array, rows: int) -> list[Float[Array, " site"]]:
        """The same for each site however they are dealt to shards."""
        return [self.own_part({SITE: row})[SITE] for row in uniforms(key, (rows, self.sites))]

    def predict(self, point: Point) -> Predictors:
        return {predictor.role: predictor(point.effects, point.caches) for predictor in self.predictors}

    def everywhere(self, point: Point) -> Predictors:
        """The predictors of the states at every site and season, visited or not."""
        first = replace(self.occupancy, designs=self.grid, site=jnp.arange(self.shape[1], dtype=jnp.int32)[None])
        of_states = (each for each in (first, *self.others) if each.role not in VISIT_ROLES)
        return {each.role: each(point.effects, point.caches) for each in of_states}

    def psi(self, point: Point) -> Float[Array, "season site"]:
        """The probability of occupancy everywhere."""
        return jnp.broadcast_to(self.likelihood.occupancy(self.everywhere(point)), self.shape)

    def effects_log_prior(self, point: Point) -> Array:
        """Of the terms whose values `point` holds, given their hyperparameters."""
        held = (term for name, term in self.terms.items() if name in point.effects)
        each = (term.log_prior(point.effects, point.scale(term), point.caches.get(term.name)) for term in held)
        return jnp.asarray(sum(each))

    def scales_log_prior(self, point: Point) -> Array:
        return jnp.asarray(sum(self.terms[name].scale_log_prior(scale) for name, scale in point.scales.items()))

    def caches(self, scales: dict[str, Scale]) -> dict[str, Cache]:
        return {name: self.terms[name].cache(scale) for name, scale in scales.items()}

    def padded(self, units: int, visits: int) -> "Data":
        """With rows that add nothing to a static likelihood, so that data of other sizes share one program.

        The further visits have no chance of a detection, and there must be a further unit for them to belong to.
        """
        old = self.static
        unit, visit = (
            np.minimum(np.arange(new), len(was) - 1) for new, was in ((units, old.found), (visits, old.seen))
        )
        real = np.arange(visits) < len(old.seen)
        likelihood = Static(
            found=old.found[unit] & (np.arange(units) < len(old.found)),
            seen=old.seen[visit] & real,
            visit_unit=np.where(real, old.visit_unit[visit], np.int32(units - 1)),
            real=real,
        )
        return replace(
            self,
            occupancy=self.occupancy.rows(unit),
            detection=self.detection.rows(visit),
            likelihood=likelihood,
            by_cluster={name: design.rows(unit) for name, design in self.by_cluster.items()},
        )

    def at_clusters(self, kept: np.ndarray) -> "Data":
        """With the results of only some of the clusters."""
        likelihood, clusters, visits = self.likelihood.at_clusters(kept)
        return replace(
            self,
            occupancy=self.occupancy.rows(clusters),
            detection=self.detection.rows(visits),
            others=tuple(each.rows(visits) if each.role in VISIT_ROLES else each for each in self.others),
            likelihood=likelihood,
            by_cluster={name: design.rows(clusters) for name, design in self.by_cluster.items()},
        )
