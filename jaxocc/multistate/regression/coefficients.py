"""Hamiltonian moves of a formula's values and sds, under any likelihood: see models/multistate, "Coefficients"."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from jaxocc.multistate.arrays import Design
from jaxocc.multistate.regression import predictor
from jaxocc.multistate.regression.predictor import Coefficients, Effects, group_of, split, sum_by_group
from jaxocc.multistate.regression.state import Tuning
from jaxocc.sampling.hmc import Transition, accept, hmc, jittered
from jaxocc.sampling.indexing import sum_by
from jaxocc.sampling.random_walk import random_walk

LogDensity = Callable[[Array], Array]
# In radians. Past a quarter turn a draw tends to the far side of its mean, which helps where true states hold it back
_ARCS, _MOST_STEPS = (1.6, 2.8), 24
_MOST_REDRAWN = 12  # outcomes in a sweep


def trajectory(
    key: Array, log_density: LogDensity, start: Array, scale: Callable[[Array], Array], size: Array, climbing: Array
) -> Transition:
    def gradient(position: Array) -> tuple[Array, Callable[[], Array]]:
        value, slope = jax.value_and_grad(log_density)(position)
        return slope, lambda: value

    length_key, key = jr.split(key)
    return hmc(key, gradient, start, *jittered(length_key, size, _ARCS, _MOST_STEPS), scale, climbing)


def mass_roots(effects: Effects, tuning: Tuning, design: Design) -> Float[Array, "outcome value value"]:
    """The Cholesky factor of each outcome's mass matrix, which depends on the sds but not on the values."""
    return jnp.linalg.cholesky(tuning.information + predictor.prior_precision(effects.sds, design))


def _update_sds(
    key: Array, effects: Effects, tuning: Tuning, design: Design, log_likelihood: LogDensity, climbing: Array
) -> tuple[Effects, Array]:
    """Non-centred, and then centred. An sd may pass through 0, since its effects' prior is symmetric."""
    (coef, random), group, (first, second) = split(effects.values, design), group_of(design), jr.split(key)
    white, within = random / effects.sds[:, group], tuning.information[:, coef.shape[1] :, coef.shape[1] :]
    curvature = sum_by_group(white * jnp.einsum("mkl,ml->mk", within * (group[:, None] == group), white), design)
    spread = lax.rsqrt(curvature + design.sd_scales**-2)

    def values(sds: Array) -> Coefficients:
        return jnp.hstack([coef, white * sds[:, group]])

    def non_centred(sds: Array) -> Array:
        return log_likelihood(values(sds)) - ((sds / design.sd_scales) ** 2).sum() / 2

    moved = trajectory(
        first, non_centred, effects.sds, lambda noise: spread * noise, tuning.step_size.size[1], climbing
    )
    squares, levels = sum_by_group(white**2, design) * moved.position**2, jnp.array([size for _, size in design.groups])

    def centred(log_sds: Array) -> Array:
        variance = jnp.exp(2 * log_sds)
        return (1 - levels) * log_sds - (squares / variance + variance / design.sd_scales**2) / 2

    sds = jnp.exp(random_walk(second, centred, jnp.log(jnp.abs(moved.position)), 1.7 / jnp.sqrt(levels)))
    return Effects(values(moved.position), sds), moved.acceptance


def update_effects(
    key: Array, effects: Effects, tuning: Tuning, design: Design, log_likelihood: LogDensity, climbing: Array
) -> tuple[Effects, Tuning]:
    """All outcomes' values at once, and then their sds."""
    (values_key, sds_key), roots = jr.split(key), mass_roots(effects, tuning, design)

    def log_density(values: Coefficients) -> Array:
        return log_likelihood(values) + predictor.log_prior(effects._replace(values=values), design)

    def scale(noise: Array) -> Array:
        return solve_triangular(roots, noise[..., None], trans=1, lower=True)[..., 0]

    moved = trajectory(values_key, log_density, effects.values, scale, tuning.step_size.size[0], climbing)
    effects, second = effects._replace(values=moved.position), moved.acceptance
    if design.groups:
        effects, second = _update_sds(sds_key, effects, tuning, design, log_likelihood, climbing)
    return effects, tuning._replace(acceptance=jnp.stack([moved.acceptance, second]))


def redraw_effects(
    key: Array, effects: Effects, design: Design, group: int, level: Int[Array, " cell"], by_cell: LogDensity
) -> Effects:
    """Offer each level of a group an effect from its prior, for some outcomes in turn. A cell has one level.

    Where a move never happens, its effect spreads far wider than the mass matrix expects.
    """
    (outcomes, size), (first_key, key) = effects.values.shape, jr.split(key)
    own = np.append(np.zeros(len(design.columns), bool), group_of(design) == group)

    def by_level(values: Coefficients) -> Array:
        return sum_by(by_cell(values).astype(float), level, size)

    def offer(now: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        (values, old), outcome, (noise_key, coin_key) = now, step[0], jr.split(step[1])
        drawn = jnp.where(own, effects.sds[outcome, group] * jr.normal(noise_key, (size,)), values[outcome])
        taken = accept(coin_key, (new := by_level(values.at[outcome].set(drawn))) - old)
        return (values.at[outcome].set(jnp.where(taken, drawn, values[outcome])), jnp.where(taken, new, old)), None

    turns = (jr.randint(first_key, (), 0, outcomes) + jnp.arange(min(outcomes, _MOST_REDRAWN))) % outcomes
    start = effects.values, by_level(effects.values)
    return effects._replace(values=lax.scan(offer, start, (turns, jr.split(key, len(turns))))[0][0])


def mean_rows(design: Design, steps: Float[Array, " step"]) -> Float[Array, "cell value"]:
    """The design's rows, dense, averaged over steps with these weights."""
    cells = jnp.arange(design.columns.shape[-1])
    rows = jnp.pad(jnp.einsum("u,kuc->ck", steps, design.columns), ((0, 0), (0, len(group_of(design)))))
    return rows.at[cells, design.levels].add(jnp.broadcast_to(steps[:, None], design.levels.shape))


def gram(
    rows: Float[Array, "cell value"], weights: Float[Array, "outcome cell"]
) -> Float[Array, "outcome value value"]:
    rows = rows.astype(float)
    return lax.map(lambda weight: rows.T * weight @ rows, weights)
