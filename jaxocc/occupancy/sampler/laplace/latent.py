"""The latent vector: every value that gets a normal approximation, end to end, and its density.

The *plain* values come first: those of the terms that rows read directly, and the log of the sites' sd if their effects
are integrated out. The fields' values follow. The likelihood sees those only through their values at the sites.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxocc.latent.fixed import Coefficients
from jaxocc.latent.gram import end_to_end
from jaxocc.latent.term import Cache, Effects, Scale, Term
from jaxocc.likelihoods.static import Static
from jaxocc.occupancy.sampler import program
from jaxocc.occupancy.sampler.data import SITE, Data, Point
from jaxocc.occupancy.sampler.laplace import sites
from jaxocc.occupancy.sampler.laplace.sites import BySite, Grid, Placement

Vector = Float[Array, " value"]


class Levels(NamedTuple):
    """What the likelihood reads. A *layer* is a field, or one of its copies."""

    plain: Float[Array, " plain"]
    fields: Float[Array, "layer site"]


@dataclass(frozen=True)
class Latent:
    data: Data

    @cached_property
    def integrated(self) -> list[str]:
        return sites.integrated(self.data)

    @cached_property
    def plain(self) -> list[Term]:
        return [term for name, term in self.data.terms.items() if not term.projected and name not in self.integrated]

    @cached_property
    def fields(self) -> list[Term]:
        return [term for term in self.data.terms.values() if term.projected]

    @cached_property
    def scaled(self) -> list[Term]:
        """The terms with unknown hyperparameters outside the vector."""
        return [term for term in (*self.plain, *self.fields) if term.scalars]

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Of each part. `SITE`'s, if its effects are integrated out, is that of their log sd."""
        sizes = {term.name: term.size for term in self.plain}
        sizes |= {SITE: 1} if self.holds_site_sd else {}
        return end_to_end(sizes | {part: size for term in self.fields for part, size in term.parts.items()})

    @property
    def holds_site_sd(self) -> bool:
        return bool(self.integrated and self.data.terms[SITE].scalars)

    @property
    def is_random(self) -> bool:
        """Whether it has any but coefficients."""
        return not all(isinstance(term, Coefficients) for term in self.data.terms.values())

    @property
    def has_lengths(self) -> bool:
        """Whether the way from a field's values to the sites can change."""
        return any(term.scalars > 1 for term in self.fields)

    @property
    def plain_size(self) -> int:
        return sum(term.size for term in self.plain) + self.holds_site_sd

    @property
    def size(self) -> int:
        return max(span.stop for span in self.spans.values())

    def layers(self, term: Term) -> int:
        return self.data.predictor_of(term).designs[term.name].copies

    @property
    def all_layers(self) -> int:
        return sum(map(self.layers, self.fields))

    def _parts(self, values: Vector, terms: list[Term]) -> Effects:
        return {part: values[self.spans[part]] for term in terms for part in term.parts}

    def vector(self, point: Point) -> Vector:
        held = point.effects | ({SITE: point.scales[SITE]} if self.holds_site_sd else {})
        return jnp.concatenate([held[part].astype(float) for part in self.spans])

    def placed(self, values: Vector, point: Point) -> tuple[Effects, dict[str, Scale]]:
        """The point's effects and scales, with these values."""
        effects = dict(point.effects)
        for term in (*self.plain, *self.fields):
            effects |= term.typed(self._parts(values, [term]))
        return effects, point.scales | ({SITE: values[self.spans[SITE]]} if self.holds_site_sd else {})

    def levels(self, values: Vector, caches: dict[str, Cache]) -> Levels:
        effects, count = self._parts(values, self.fields), self.data.shape[1]
        fields = [term.levels(effects, caches[term.name]).reshape(-1, count) for term in self.fields]
        return Levels(values[: self.plain_size], jnp.vstack([jnp.zeros((0, count)), *fields]).astype(float))

    def log_sds(self, plain: Array) -> Float[Array, " effect"]:
        """Of the sites' effects."""
        known = [self.data.terms[name].first_scale() for name in self.integrated]
        return jnp.concatenate([plain[self.spans[SITE]], *known[1:]] if self.holds_site_sd else known)

    def _predictors(self, levels: Levels) -> dict[str, Array]:
        """Summed in float64, and so are their gradients: only the priors tell an intercept from a process's mean."""
        named, first = self._parts(levels.plain, self.plain), 0
        for term in self.fields:
            named[term.name] = levels.fields[first : (first := first + self.layers(term))].ravel()
        # The second derivatives of the other likelihoods can overflow float32
        dtype = jnp.float32 if isinstance(self.data.likelihood, Static) else float
        return {each.role: each.of_levels(named).astype(dtype) for each in self.data.predictors}

    def grid(self, levels: Levels, placement: Placement, offsets: BySite | None = None) -> Grid:
        offsets = sites.even_offsets(placement) if offsets is None else offsets
        return sites.grid(self._predictors(levels), self.log_sds(levels.plain), placement, offsets, self.data)

    def margin(self, levels: Levels) -> Array | None:
        return self.data.likelihood.margin(self._predictors(levels))

    def excess(self, plain: Array) -> Array:
        """The log of the priors over the normals that stand in for them."""
        fixed = (term for term in self.plain if isinstance(term, Coefficients))
        total = jnp.asarray(sum(term.excess(plain[self.spans[term.name]], jnp.zeros(0)) for term in fixed))
        if not self.holds_site_sd:
            return total
        term, log_sd = self.data.terms[SITE], plain[self.spans[SITE]]
        return total + term.scale_log_prior(log_sd) + ((log_sd - term.first_scale()) ** 2).sum() / 2

    def log_likelihood(self, levels: Levels, placement: Placement) -> Array:
        """With the priors' `excess`, so that the rest of the density is normal."""
        if self.integrated:
            return self.grid(levels, placement).log_likelihood + self.excess(levels.plain)
        return program.log_likelihood(self._predictors(levels), self.data) + self.excess(levels.plain)

    def prior(self, point: Point) -> tuple[Vector, Float[Array, "value value"], Array]:
        """At the point's scales: the mean, the precision, and the log density at the mean, with that of the scales."""
        means = {term.name: term.mean for term in self.plain if isinstance(term, Coefficients)}
        blocks, peak = {}, jnp.zeros(())
        if self.holds_site_sd:
            means[SITE], blocks[SITE] = self.data.terms[SITE].first_scale(), jnp.eye(1)
        for term in (*self.plain, *self.fields):
            scale, cache = point.scale(term), point.caches.get(term.name)
            blocks |= {part: each.precision() for part, each in term.priors(scale, cache).items()}
            if term.scalars:
                zeros = {part: jnp.zeros(size) for part, size in term.parts.items()}
                peak += term.log_prior(zeros, scale, cache) + term.scale_log_prior(scale)
        mean = [means.get(part, jnp.zeros(span.stop - span.start)) for part, span in self.spans.items()]
        return jnp.concatenate(mean), block_diag(*(blocks[part] for part in self.spans)), peak

    def log_prior(self, values: Vector, point: Point) -> Array:
        mean, precision, peak = self.prior(point)
        return peak - (values - mean) @ precision @ (values - mean) / 2
