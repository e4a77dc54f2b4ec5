"""The log likelihood to second order, and the normal posterior that this gives at any scales.

The expansion is in the fields' values at the sites, so it holds at every length, and the scales never read the data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxocc.latent.spatial import SpatialProcess
from jaxocc.latent.term import Cache, single
from jaxocc.occupancy.sampler.data import Point
from jaxocc.occupancy.sampler.laplace.latent import Latent, Levels, Vector
from jaxocc.occupancy.sampler.laplace.sites import Placement

_PAIRS, _GRADIENT_ROWS = (4, 32), 2 * 10**6  # the fewest and most; and as many as pass over so many visits
Matrix = Float[Array, "value value"]


class Information(NamedTuple):
    """Minus the Hessian in the levels. Given those the sites are independent, so no entry joins two of them."""

    plain: Float[Array, "plain plain"]
    border: Float[Array, "layer site plain"]
    fields: Float[Array, "layer layer site"]

    def times(self, levels: Levels) -> Levels:
        return Levels(
            self.plain @ levels.plain + jnp.tensordot(levels.fields, self.border.astype(float)),
            self.border.astype(float) @ levels.plain + (self.fields * levels.fields).sum(axis=1),
        )


class Expansion(NamedTuple):
    """It is `shift` times the levels, less half their square in the `information`.

    The likelihood is not concave, so where it curves upwards a `ridge` about `center` turns it down. That leaves the
    gradient as it was, and keeps the normal proper however large an sd becomes. If a field's length can change, the
    ridge is found anew at each.
    """

    information: Information
    shift: Levels
    ridge: Matrix | None
    center: Vector


class Normal(NamedTuple):
    """Of the latent vector, given the scales."""

    mean: Vector
    root: Matrix  # the Cholesky factor of its precision
    log_marginal: Array  # the log density of the scales, but for a constant

    def color(self, white: Array) -> Array:
        return solve_triangular(self.root, white, lower=True, trans=1)

    def log_joint(self, white: Vector) -> Array:
        """Of the scales, and the values that this noise gives."""
        return self.log_marginal + jnp.log(jnp.diagonal(self.root)).sum() - white @ white / 2


def blank_expansion(latent: Latent) -> Expansion:
    plain, size, by_site = latent.plain_size, latent.size, (latent.all_layers, latent.data.shape[1])
    border = jnp.zeros((*by_site, plain), jnp.float32)
    information = Information(jnp.zeros((plain, plain)), border, jnp.zeros((latent.all_layers, *by_site)))
    ridge = None if latent.has_lengths else jnp.zeros((size, size))
    return Expansion(information, Levels(jnp.zeros(plain), jnp.zeros(by_site)), ridge, jnp.zeros(size))


def projects_quickly(latent: Latent) -> bool:
    """Whether the fields are one layer whose weights are sparse. Any others reach the sites by a dense matrix."""
    return len(fields := latent.fields) == 1 and isinstance(fields[0], SpatialProcess) and len(fields[0].parts) == 1


def _projected(
    information: Information, shift: Levels, caches: dict[str, Cache], latent: Latent
) -> tuple[Matrix, Vector]:
    """The same two in the latent vector."""
    if not latent.fields:
        return information.plain, shift.plain
    columns = jnp.dstack([information.border.astype(float), shift.fields])
    if projects_quickly(latent):
        (field,) = latent.fields
        block, beside = field.project(caches[field.name], information.fields[0, 0], columns[0])
    else:
        zeros = jnp.zeros(latent.plain_size)
        units = jnp.eye(latent.size - latent.plain_size)
        loadings = jax.vmap(lambda unit: latent.levels(jnp.append(zeros, unit), caches).fields, 0, 2)(units)
        block = jnp.tensordot(loadings, jnp.einsum("kls,lsv->ksv", information.fields, loadings), ((0, 1), (0, 1)))
        beside = jnp.tensordot(loadings, columns, ((0, 1), (0, 1)))
    border = beside[:, :-1]
    return jnp.block([[information.plain, border.T], [border, block]]), jnp.append(shift.plain, beside[:, -1])


def _ridge(information: Matrix) -> Matrix:
    curvatures, directions = jnp.linalg.eigh(information)
    return directions * jnp.maximum(-2 * curvatures, 0) @ directions.T


def information_at(levels: Levels, placement: Placement, latent: Latent) -> Information:
    """It takes one product with the Hessian for each plain value, and one for each layer."""
    product, size = (
        jax.linearize(lambda at: jax.grad(latent.log_likelihood)(at, placement), levels)[1],
        latent.plain_size,
    )

    def column(unit: Array) -> Levels:
        return product(Levels(-unit[:size], -jnp.broadcast_to(unit[size:, None], levels.fields.shape)))

    plain, fields = lax.map(column, jnp.eye(size + len(levels.fields)))
    return Information((plain[:size] + plain[:size].T) / 2, single(fields[:size].transpose(1, 2, 0)), fields[size:])


def mean_gradient(
    values: Vector, spread: Normal, averaged: Array, caches: dict[str, Cache], placement: Placement, latent: Latent
) -> Levels:
    """Of the log likelihood at `values`; or if `averaged`, over pairs of opposite draws about them.

    The noise is the same at every call.
    """
    if not latent.is_random:
        return jax.grad(latent.log_likelihood)(latent.levels(values, caches), placement)
    pairs = int(np.clip(_GRADIENT_ROWS // len(latent.data.likelihood.seen), *_PAIRS))
    noise = jr.normal(jr.key(0, impl="threefry2x32"), (len(values), pairs))
    offsets, count = averaged * spread.color(jnp.hstack([noise, -noise])).T, jnp.where(averaged, 2 * pairs, 1)

    def add(number: Array, total: Levels) -> Levels:
        gradient = jax.grad(latent.log_likelihood)(latent.levels(values + offsets[number], caches), placement)
        return jax.tree.map(lambda old, new: old + new / count, total, gradient)

    return lax.fori_loop(0, count, add, jax.tree.map(jnp.zeros_like, latent.levels(values, caches)))


def expanded(
    values: Vector, gradient: Levels, information: Information, caches: dict[str, Cache], latent: Latent
) -> Expansion:
    shift = jax.tree.map(jnp.add, gradient, information.times(latent.levels(values, caches)))
    ridge = None if latent.has_lengths else _ridge(_projected(information, shift, caches, latent)[0])
    return Expansion(information, shift, ridge, values)


def normal(expansion: Expansion, point: Point, latent: Latent) -> Normal:
    mean, precision, peak = latent.prior(point)
    information, shift = _projected(expansion.information, expansion.shift, point.caches, latent)
    ridge = _ridge(information) if expansion.ridge is None else expansion.ridge
    root = lax.linalg.cholesky(information + ridge + precision, symmetrize_input=False)
    white = solve_triangular(root, shift + (pull := ridge @ expansion.center) + precision @ mean, lower=True)
    log_marginal = peak + (white @ white - pull @ expansion.center) / 2 - jnp.log(jnp.diagonal(root)).sum()
    return Normal(solve_triangular(root, white, lower=True, trans=1), root, log_marginal)
