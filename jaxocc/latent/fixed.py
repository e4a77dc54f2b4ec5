"""The coefficients of a formula's centred and scaled columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.latent.normals import Diagonal, Normal
from jaxocc.latent.term import Cache, Effects, Scale, Term
from jaxocc.sampling import cholesky
from jaxocc.sampling.cholesky import Factor
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.priors import Prior
from jaxocc.sampling.pytree import pytree, static

_LOCAL_STEPS, _LOCAL_STRIDE = 10, 2.0


class NearlyNormal(NamedTuple):
    """`given` applies to `to_given @ coefficients`. The normal (`mean`, `matrix`) is it, or stands in for it."""

    given: Prior
    to_given: Any
    mean: Any
    matrix: Any  # its precision
    real: Any = None  # which coefficients are not padding, if any are. Those are standard normal

    def log_prob(self, values: Array) -> Array:
        each = self.given.log_prob(self.to_given @ values)
        return (each if self.real is None else jnp.where(self.real, each, -(values**2) / 2)).sum()

    def precision(self) -> Array:
        return self.matrix

    def factor(self, information: Array) -> Factor:
        return cholesky.coarse_first(self.matrix + information)

    def draw(self, white: Array) -> Array:
        """From the stand-in."""
        return self.mean + cholesky.dense(self.matrix).color(white)


@pytree
class Coefficients(Term):
    intercept: bool = static()
    to_user: Any  # the matrix from these coefficients to those of the user's own columns

    @property
    def mean(self) -> Array:
        """Of the prior, or of the normal that stands in for it."""
        return jnp.zeros(self.size)

    def export(self, effects: Effects, cache: Cache) -> Array:
        return self.to_user @ effects[self.name]

    def restore(self, stored: Array, cache: Cache) -> Effects:
        return {self.name: jnp.linalg.solve(self.to_user, stored)}

    def excess(self, values: Array, scale: Scale) -> Array:
        """The log of the prior over the normal that stands in for it: a constant, if the prior is normal."""
        prior, offset = self.prior(scale, None), values - self.mean
        return prior.log_prob(values) + offset @ prior.precision() @ offset / 2


@pytree
class Fixed(Coefficients):
    stated: NearlyNormal

    @property
    def mean(self) -> Array:
        return self.stated.mean

    def prior(self, scale: Scale, cache: Cache) -> Normal:
        return self.stated


@pytree
class Horseshoe(Coefficients):
    """The regularised horseshoe of Piironen and Vehtari (2017), with a slab of fixed sd. An intercept is not shrunk.

    The hyperparameters are the global scale, and a local one for each slope.
    """

    slab: Array
    intercept_sd: Array

    def _sds(self, log_global: Array, log_local: Array) -> Array:
        return lax.rsqrt(jnp.exp(-2 * (log_global + log_local)) + self.slab**-2)

    def prior(self, scale: Scale, cache: Cache) -> Normal:
        sds = jnp.append(jnp.full(int(self.intercept), self.intercept_sd), self._sds(scale[0], scale[1:]))
        return Diagonal(jnp.zeros(()), self.size, sds)

    def update_local(self, key: Array, effects: Effects, scale: Scale) -> Scale:
        slopes = effects[self.name][int(self.intercept) :]

        def log_density(local: Array) -> Array:
            sds = self._sds(scale[0], local)
            return self.hyperparameters[1].log_prior(local) - (slopes / sds) ** 2 / 2 - jnp.log(sds)

        def step(local: Array, key: Array) -> tuple[Array, None]:
            draw_key, coin_key = jr.split(key)
            new = local + _LOCAL_STRIDE * jr.normal(draw_key, local.shape)
            return jnp.where(accept(coin_key, log_density(new) - log_density(local)), new, local), None

        return scale.at[1:].set(lax.scan(step, scale[1:], jr.split(key, _LOCAL_STEPS))[0])
