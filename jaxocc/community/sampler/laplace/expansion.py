"""Each species' log likelihood to second order, and the normal posterior that this gives at any sds."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag, solve_triangular
from jaxtyping import Float

from jaxocc.community.sampler.data import Data, Point
from jaxocc.latent.term import Effects
from jaxocc.sampling import triangular

Vectors = Float[Array, "species value"]  # the coefficients, and then the terms' values
Matrices = Float[Array, "species value value"]
P = TypeVar("P", bound=Point)
_TILT_DRAWS = 512
_LEAST_TILT = -0.5  # at -1, a log sd could fall without end
_REACH = 3**0.5  # in sds: the nodes of Gauss and Hermite's rule of three points


def sizes(data: Data) -> dict[str, int]:
    return {side.coef: len(side.to_user) for side in data.sides} | {
        name: term.size for name, term in data.own_terms.items()
    }


def vectors_of(effects: Effects, data: Data) -> Vectors:
    return jnp.vstack([effects[name].astype(float) for name in sizes(data)]).T


def effects_of(vectors: Vectors, data: Data) -> Effects:
    effects = dict(zip(sizes(data), jnp.split(vectors.T, np.cumsum([*sizes(data).values()])[:-1]), strict=True))
    return effects | {name: term.typed({name: effects[name]})[name] for name, term in data.own_terms.items()}


def hyperparameters(point: Point) -> Float[Array, " hyperparameter"]:
    """All but the community's means, which are normal."""
    return ravel_pytree((point.log_sds, point.scales))[0]


def with_hyperparameters(free: Float[Array, " hyperparameter"], point: P, data: Data) -> P:
    log_sds, scales = ravel_pytree((point.log_sds, point.scales))[1](free)
    caches = {name: data.terms[name].cache(scale) for name, scale in scales.items()}
    return replace(point, log_sds=log_sds, scales=scales, caches=caches)


def times(matrices: Matrices, vectors: Vectors) -> Vectors:
    return (matrices * vectors[:, None]).sum(axis=2)


class Tilt(NamedTuple):
    """The gradient of what the expansions leave out of the community's log density."""

    means: Float[Array, " mean"]
    hyperparameters: Float[Array, " hyperparameter"]


class Expansion(NamedTuple):
    information: Matrices
    shift: Vectors

    def value(self, vectors: Vectors) -> Float[Array, " species"]:
        return (vectors * (self.shift - times(self.information, vectors) / 2)).sum(axis=1)


def expanded(center: Vectors, axes: Matrices, data: Data) -> Expansion:
    """With the gradient and the curvature averaged over a normal, whose `axes` are rows, each an sd long.

    A rare species' likelihood is far from normal, and at its mode alone would mislead. Upward curvature is left out.
    """
    size = center.shape[1]

    def gradient(offset: Vectors) -> Vectors:
        return jax.grad(lambda at: data.results.log_density(data.predict(effects_of(at, data), None)))(center + offset)

    along = _REACH * axes.swapaxes(0, 1)
    found = lax.map(gradient, jnp.concatenate([0 * along[:1], along, -along]))
    here, ahead, behind = found[0], found[1 : size + 1], found[size + 1 :]
    white = (behind - ahead).swapaxes(0, 1) @ axes.mT / (2 * _REACH)
    curvatures, directions = jnp.linalg.eigh(white)
    directions = jnp.linalg.solve(axes, directions)
    information = directions * jnp.maximum(curvatures, 0)[:, None] @ directions.mT
    mean_gradient = here + (ahead + behind - 2 * here).sum(axis=0) / (2 * _REACH**2)
    return Expansion(information, mean_gradient + times(information, center))


class Normal(NamedTuple):
    """Of the community's means, and of each species' values given those."""

    mean: Float[Array, " mean"]
    root: Float[Array, "mean mean"]  # the Cholesky factor of their precision
    axes: Matrices  # the inverse of that of a species'
    log_marginal: Array  # the log density of the other hyperparameters, but for a constant


def _coefficients_precision(point: Point, data: Data) -> Float[Array, " coefficient"]:
    return jnp.concatenate([jnp.exp(-2 * point.log_sds[side.role]) for side in data.sides])


def normal(expansion: Expansion, tilt: Tilt, point: Point, data: Data) -> Normal:
    own, priors = _coefficients_precision(point, data), [side.mean_prior for side in data.sides]
    blocks, log_prior = [jnp.diag(own)], data.species * jnp.log(own).sum() / 2
    log_prior += sum(side.sd.log_prior(point.log_sds[side.role]).sum() for side in data.sides)
    for name, term in data.own_terms.items():
        blocks.append((prior := term.prior(point.scales[name], point.caches[name])).precision())
        log_prior += data.species * prior.log_prob(jnp.zeros(term.size)) + term.scale_log_prior(point.scales[name])
    axes = triangular.inverse(lax.linalg.cholesky(expansion.information + block_diag(*blocks)))
    white, pull = times(axes, expansion.shift), axes[..., : len(own)] * own

    # With each species integrated out, what it says of the means
    size, by_species = len(own) * len(data.traits), jnp.diag(own) - pull.mT @ pull
    precision = jnp.einsum("sij,as,bs->iajb", by_species, data.traits, data.traits).reshape(size, size)
    root = lax.linalg.cholesky(precision + block_diag(*(each.matrix for each in priors)))
    shift = (data.traits @ times(pull.mT, white)).T.ravel() + tilt.means
    means = solve_triangular(root, shift + jnp.concatenate([each.matrix @ each.mean for each in priors]), lower=True)
    log_det = jnp.log(jnp.diagonal(axes, axis1=1, axis2=2)).sum() - jnp.log(jnp.diagonal(root)).sum()
    log_marginal = (
        log_prior + tilt.hyperparameters @ hyperparameters(point) + log_det + ((white**2).sum() + means @ means) / 2
    )
    return Normal(solve_triangular(root, means, lower=True, trans=1), root, axes, log_marginal)


def placed(
    noise: tuple[Array, Vectors], given: Normal, expansion: Expansion, point: Point, data: Data
) -> tuple[dict[str, Array], Vectors]:
    """The community's means and the species' values, from white noise for each."""
    own = _coefficients_precision(point, data)
    means = (given.mean + solve_triangular(given.root, noise[0], lower=True, trans=1)).reshape(len(own), -1)
    shift = expansion.shift.at[:, : len(own)].add((means @ data.traits).T * own)
    by_role = dict(
        zip((side.role for side in data.sides), jnp.split(means, [len(data.occupancy.to_user)]), strict=True)
    )
    return by_role, times(given.axes.mT, times(given.axes, shift) + noise[1])


def log_weights(vectors: Vectors, expansion: Expansion, data: Data) -> Float[Array, " species"]:
    return data.results.value(data.predict(effects_of(vectors, data), None)) - expansion.value(vectors)


def tilt_at(point: Point, given: Normal, expansion: Expansion, data: Data) -> Tilt:
    """By importance sampling of each species. A normal is too narrow for a rare one, which would shrink the sds."""

    def drawn(number: Array) -> Vectors:
        noise = jr.normal(jr.fold_in(jr.key(0, impl="threefry2x32"), number), expansion.shift.shape)
        return placed((0 * given.mean, noise), given, expansion, point, data)[1]

    def score(number: Array, weight: Array) -> Tilt:
        def log_prior(means: dict[str, Array], free: Array) -> Array:
            at = replace(with_hyperparameters(free, point, data), means=means, effects=effects_of(drawn(number), data))
            return weight @ data.species_log_prior(at)

        by_means, by_free = jax.grad(log_prior, (0, 1))(point.means, hyperparameters(point))
        return Tilt(jnp.vstack([by_means[side.role] for side in data.sides]).ravel(), by_free)

    numbers = jnp.arange(_TILT_DRAWS, dtype=jnp.uint32)
    weights = jax.nn.softmax(lax.map(lambda number: log_weights(drawn(number), expansion, data), numbers), axis=0)
    scores = lax.map(lambda each: score(*each), (numbers, weights - 1 / _TILT_DRAWS))
    return Tilt(scores.means.sum(axis=0), jnp.maximum(scores.hyperparameters.sum(axis=0), _LEAST_TILT))
