"""Hamiltonian moves of a formula's values and sds, under any likelihood: see models/multistate, "Coefficients"."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from jaxocc.multistate.arrays import Design
from jaxocc.multistate.regression import predictor
from jaxocc.multistate.regression.predictor import Coefficients, Effects, group_of, split, sum_by_group
from jaxocc.multistate.regression.state import Tuning
from jaxocc.sampling.fusion import uniforms
from jaxocc.sampling.hmc import Transition, hmc, jittered
from jaxocc.sampling.indexing import sum_by
from jaxocc.sampling.random_walk import random_walk

LogDensity = Callable[[Array], Array]
# In radians. Past a quarter turn a draw tends to the far side of its mean, which helps where true states hold it back
_ARCS, _MOST_STEPS = (1.6, 2.8), 24
_MOST_TURNS = 12  # of outcomes, in `update_levels`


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


def update_levels(
    key: Array,
    effects: Effects,
    tuning: Tuning,
    design: Design,
    by_cell: LogDensity,
    group: int,
    level: Int[Array, " cell"],
) -> Effects:
    """Metropolis steps of a group's effects, for some outcomes in turn. Each cell has one level, or 0 for none.

    A proposal keeps the prior. One in three is a fresh draw from it, since where a move never happens its effect
    spreads far wider than the mass matrix expects.
    """
    (outcomes, size), keys = effects.values.shape, jr.split(key, 3)
    turns = (jr.randint(keys[0], (), 0, outcomes) + jnp.arange(min(outcomes, _MOST_TURNS))) % outcomes
    own, sd = jnp.zeros(size, bool).at[level].set(level > 0), effects.sds[turns, group, None]
    information = jnp.diagonal(tuning.information, axis1=1, axis2=2)[turns]
    chances, noise = uniforms(keys[1], (2, len(turns), size)), jr.normal(keys[2], (len(turns), size), jnp.float32)
    stride = own * jnp.where(chances[0] < 1 / 3, 1, jnp.minimum(2.4 * lax.rsqrt(1 + sd**2 * information), 1))
    proposals = jnp.sqrt(1 - stride**2) * effects.values[turns] + stride * sd * noise

    def by_level(values: Coefficients) -> Array:
        return sum_by(by_cell(values).astype(float), level, size)

    def offer(now: tuple[Array, Array], turn: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], None]:
        (values, old), (outcome, proposal, threshold) = now, turn
        taken = threshold < (new := by_level(values.at[outcome].set(proposal))) - old
        return (values.at[outcome].set(jnp.where(taken, proposal, values[outcome])), jnp.where(taken, new, old)), None

    start = effects.values, by_level(effects.values)
    return effects._replace(values=lax.scan(offer, start, (turns, proposals, jnp.log(chances[1])))[0][0])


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
