"""The community's means and sds: first given the species' coefficients, and then given their deviations.

Interweaving the two (Yu and Meng 2011) suits a term whether the species' data say much of it or little.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from jaxocc.community.sampler.data import Data
from jaxocc.community.sampler.information import species_information
from jaxocc.community.sampler.state import State
from jaxocc.sampling import cholesky
from jaxocc.sampling.hmc import hmc, jittered
from jaxocc.sampling.random_walk import random_walk

COMMUNITY = "community"
_ARCS, _MOST_STEPS = (1.2, 1.9), 4
Position = Float[Array, "coefficient trait+1"]  # the means, and then the sd with either sign


def update_centred(key: Array, state: State, data: Data) -> State:
    means, log_sds, traits = {}, {}, data.traits
    for side, (mean_key, sd_key) in zip(data.sides, jr.split(key, (2, 2)), strict=True):
        coef, prior, precision = state.effects[side.coef], side.mean_prior, jnp.exp(-2 * state.log_sds[side.role])
        factor = cholesky.dense(jnp.kron(jnp.diag(precision), traits @ traits.T) + prior.matrix)
        white = factor.forward((precision[:, None] * coef @ traits.T).ravel() + prior.matrix @ prior.mean)
        means[side.role] = factor.color(white + jr.normal(mean_key, white.shape)).reshape(len(coef), -1)
        squares = ((coef - means[side.role] @ traits) ** 2).sum(axis=1)

        def log_density(log_sd: Array, squares: Array = squares, log_prior: Callable = side.sd.log_prior) -> Array:
            return log_prior(log_sd) - data.species * log_sd - squares * jnp.exp(-2 * log_sd) / 2

        log_sds[side.role] = random_walk(sd_key, log_density, state.log_sds[side.role], 1.7 / data.species**0.5)
    return replace(state, means=means, log_sds=log_sds)


def _mass_matrix(regressors: Float[Array, "coefficient trait+1 species"], state: State, data: Data) -> Array:
    places, (count, width, _) = np.r_[tuple(data.spans[side.coef] for side in data.sides)], regressors.shape
    information = species_information(None, state, data)[:, places][:, :, places]
    whole = jnp.einsum("ias,sij,jbs->iajb", regressors, information, regressors)
    prior = block_diag(*(side.mean_prior.matrix for side in data.sides)).reshape((count, width - 1) * 2)
    sds = jnp.arange(count)
    return whole.at[:, :-1, :, :-1].add(prior).at[sds, -1, sds, -1].add(1).reshape(count * width, -1)


def update_noncentred(key: Array, state: State, data: Data) -> State:
    """Hamiltonian Monte Carlo. With the deviations held, the predictors are linear in the means and sds."""
    factors, likelihood, split = data.at_units(state), data.likelihood(state), [len(data.occupancy.to_user)]
    deviations = jnp.vstack([data.deviations(side, state) for side in data.sides])[:, None]
    regressors = jnp.hstack([jnp.broadcast_to(data.traits, (len(deviations), *data.traits.shape)), deviations])
    roles, names = [side.role for side in data.sides], [side.coef for side in data.sides]

    def placed(position: Position) -> State:
        coef, log_sds = jnp.einsum("ia,ias->is", position, regressors), jnp.log(jnp.abs(position[:, -1]))
        return replace(
            state,
            effects=state.effects | dict(zip(names, jnp.split(coef, split), strict=True)),
            means=dict(zip(roles, jnp.split(position[:, :-1], split), strict=True)),
            log_sds=dict(zip(roles, jnp.split(log_sds, split), strict=True)),
        )

    def predict(position: Position) -> tuple[dict[str, Array], Array]:
        log_jacobian, point = jnp.log(jnp.abs(position[:, -1])).sum(), placed(position)
        return data.predict(point.effects, factors), data.community_log_prior(point) - log_jacobian

    def gradient_fn(position: Position) -> tuple[Position, Callable[[], Array]]:
        (predictors, log_prior), back = jax.vjp(predict, position)
        gradient, log_likelihood = likelihood.gradient_and_value(predictors)
        return back((gradient, jnp.ones(())))[0], lambda: log_likelihood().sum() + log_prior

    (jitter_key, move_key), color = jr.split(key), cholesky.dense(_mass_matrix(regressors, state, data)).color
    start = jnp.vstack([jnp.column_stack([state.means[role], jnp.exp(state.log_sds[role])]) for role in roles])
    lengths = jittered(jitter_key, state.step_sizes[COMMUNITY].size, _ARCS, _MOST_STEPS)
    end = hmc(move_key, gradient_fn, start, *lengths, lambda white: color(white.ravel()).reshape(start.shape))
    return replace(placed(end.position), acceptances=state.acceptances | {COMMUNITY: end.acceptance})
