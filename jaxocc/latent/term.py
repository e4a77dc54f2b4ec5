"""What the sampler knows of a term: the prior of its values, and how they become the levels that rows read."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.latent.normals import Normal
from jaxocc.sampling.indexing import take
from jaxocc.sampling.pytree import pytree, static

Effects = dict[str, Array]  # the values of terms, by the names of their parts
Scale = Float[Array, " hyperparameter"]  # unconstrained. The first is the log of the term's sd
Cache = Any  # what follows from the hyperparameters after the first, and is costly to find again


def single(values: Array) -> Array:
    return values.astype(jnp.float32)


def without(effects: Effects, *names: str) -> Effects:
    return {name: values for name, values in effects.items() if name not in names}


class Naming(NamedTuple):
    """A term's variables in a fit. Its hyperparameters are `{stem}_{label}`."""

    stem: str
    values: str
    long: bool = False  # whether the values are kept at only a few draws, with a running summary as `{stem}_effect`
    stacked: bool = False  # whether terms with this stem share their variables, end to end


@pytree
class Term:
    """A subclass supplies `prior`. The rest have defaults.

    Attributes:
        block: where the values stand in the mass matrix. Terms that are `shared` have one dense block between them,
            which is cubic in their joint size. One with a block of its `own` has a dense or a banded one.
        order: the place among the values of each labelled level, if they are held in another order.
    """

    name: str = static()
    size: int = static()
    naming: Naming = static()
    block: Literal["shared", "own", "diagonal"] = static(default="shared")
    hyperparameters: tuple[Hyperparameter, ...] = ()
    order: Any = None

    def prior(self, scale: Scale, cache: Cache) -> Normal:
        raise NotImplementedError

    def cache(self, scale: Scale) -> Cache:
        return None

    @property
    def projected(self) -> bool:
        """Whether the levels differ from the values, in a way that depends on the cache."""
        return False

    def levels(self, effects: Effects, cache: Cache) -> Float[Array, " level"]:
        """What a `Design` reads. It must be linear in the effects."""
        return single(effects[self.name])

    def project(self, cache: Cache, diagonal: Array, columns: Array) -> tuple[Array, Array]:
        """B' diag(diagonal) B and B' columns, if the term is `projected` by B."""
        raise NotImplementedError

    def loadings(self, cache: Cache) -> Float[Array, "level value"]:
        """That B."""
        raise NotImplementedError

    def update_local(self, key: Array, effects: Effects, scale: Scale) -> Scale:
        """Move any vector of hyperparameters, given the values."""
        return scale

    def export(self, effects: Effects, cache: Cache) -> Array:
        """The values as a fit stores them."""
        values = effects[self.name] if self.order is None else take(effects[self.name], self.order)
        return self.in_user_unit(values)

    def restore(self, stored: Array, cache: Cache) -> Effects:
        return {self.name: (stored if self.order is None else stored[jnp.argsort(self.order)]) / self.unit}

    @property
    def parts(self) -> dict[str, int]:
        """The size of each vector of values. Any but the term's own has a diagonal block."""
        return {self.name: self.size}

    def priors(self, scale: Scale, cache: Cache) -> dict[str, Normal]:
        """Of each part."""
        return {self.name: self.prior(scale, cache)}

    def padding_log_prior(self, scale: Scale) -> Any:
        """What `log_prior` gains from values that only pad a part, when they are 0."""
        return 0.0

    def log_prior(self, effects: Effects, scale: Scale, cache: Cache) -> Array:
        return jnp.asarray(sum(prior.log_prob(effects[part]) for part, prior in self.priors(scale, cache).items()))

    def draw(self, white: Effects, scale: Scale, cache: Cache) -> Effects:
        """From the prior, given white noise for each part."""
        return self.typed({part: prior.draw(white[part]) for part, prior in self.priors(scale, cache).items()})

    def typed(self, effects: Effects) -> Effects:
        """Values with a diagonal block can be as many as the rows, and are float32."""
        dense = self.name if self.block != "diagonal" else None
        return {part: each.astype(float if part == dense else jnp.float32) for part, each in effects.items()}

    def in_user_shape(self, levels: Array) -> Array:
        return levels

    @property
    def unit(self) -> Any:
        return self.hyperparameters[0].unit if self.hyperparameters else 1.0

    def in_user_unit(self, values: Array) -> Array:
        return values * jnp.asarray(self.unit, values.dtype)

    @property
    def scalars(self) -> int:
        """How many hyperparameters are single unknown numbers. They come first, and move together with the values."""
        return sum(not each.shape and not each.known for each in self.hyperparameters)

    def split(self, scale: Scale) -> list[tuple[Hyperparameter, Array]]:
        pairs, start = [], 0
        for each in self.hyperparameters:
            pairs.append((each, scale[start : (start := start + math.prod(each.shape))].reshape(each.shape)))
        return pairs

    def first_scale(self) -> Scale:
        return jnp.hstack([jnp.full(each.shape, jnp.log(each.start), float) for each in self.hyperparameters])

    def scale_log_prior(self, scale: Scale) -> Array:
        return jnp.asarray(sum(each.log_prior(free).sum() for each, free in self.split(scale)))
