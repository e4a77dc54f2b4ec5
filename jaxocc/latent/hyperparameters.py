"""A term's hyperparameters. The sampler holds each on the whole line, as an entry of the term's *scale*."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from jaxocc.sampling.priors import Prior
from jaxocc.sampling.pytree import pytree, static


@pytree
class Hyperparameter:
    """A positive number, held as its log. The user's is `unit` times it, and `prior` is on that to the `power`."""

    label: str = static()
    prior: Prior
    unit: Any = 1.0
    power: Any = 1.0
    start: Any = 0.6
    shape: tuple[int, ...] = static(default=())  # a vector is left to the term's `update_local`

    @property
    def known(self) -> bool:
        return False

    def constrain(self, free: Array) -> Array:
        return jnp.exp(free) * self.unit

    def unconstrain(self, value: Array) -> Array:
        return jnp.log(value / self.unit)

    def log_jacobian(self, free: Array) -> Array:
        return free

    def log_prior(self, free: Array) -> Array:
        """Of the unconstrained value."""
        log = self.power * (free + jnp.log(self.unit))
        return self.prior.log_prob(jnp.exp(log)) + log

    def distribution(self) -> Any:
        """Of the user's value, in NumPyro."""
        import numpyro.distributions as dist

        root = dist.transforms.PowerTransform(1 / self.power)
        return dist.TransformedDistribution(self.prior.distribution().expand(self.shape), root).to_event()


@pytree
class Known(Hyperparameter):
    """One that stays at its `start`. It must come after those of its term that move."""

    @classmethod
    def at(cls, label: str, value: float, unit: float = 1.0) -> "Known":
        return cls(label=label, prior=Prior.of("Flat"), unit=unit, start=value / unit)

    @property
    def known(self) -> bool:
        return True

    def log_jacobian(self, free: Array) -> Array:
        return jnp.zeros_like(free)

    log_prior = log_jacobian


@pytree
class Correlation(Hyperparameter):
    """A number within the range of its uniform or beta prior, held as a logit. It starts at the odds `start`."""

    def bounds(self) -> tuple[Any, Any]:
        return (self.prior.params[0], self.prior.params[1]) if self.prior.family == "Uniform" else (0.0, 1.0)

    def constrain(self, free: Array) -> Array:
        low, high = self.bounds()
        return low + (high - low) * jax.nn.sigmoid(free)

    def unconstrain(self, value: Array) -> Array:
        low, high = self.bounds()
        return logit((value - low) / (high - low))

    def log_jacobian(self, free: Array) -> Array:
        return jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)

    def log_prior(self, free: Array) -> Array:
        return self.prior.log_prob(self.constrain(free)) + self.log_jacobian(free)

    def distribution(self) -> Any:
        return self.prior.distribution()
