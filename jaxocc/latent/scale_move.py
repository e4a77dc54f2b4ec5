"""The one Metropolis move of a term's hyperparameters: see models/occupancy, "A scale with its effects".

Given its values, a term's scale can hardly move. So the values are non-centred: under a normal approximation to their
conditional distribution, their white noise stays fixed while the scale changes that distribution. The true density and
the map's Jacobian decide, so the approximation affects only the rate of acceptance. Where it is good, the scale moves
as though the values had been integrated out.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.latent.term import Cache, Effects, Scale, Term
from jaxocc.sampling.cholesky import Factor
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.proposal import TARGET, Proposal


class Approximation(NamedTuple):
    """A normal, by its precision and its precision times its mean. It may not depend on the values that it places."""

    factor: Factor
    shift: Array


class Conditional(NamedTuple):
    """What the move knows of the posterior.

    Attributes:
        noncentered: the present values of the vectors whose white noise is held, in the order in which to place them.
        approximate: for one of those, from its name, a scale, that scale's cache, and the vectors placed so far.
        log_density: from the placed vectors, a scale and its cache. It leaves out the hyperparameters' prior, and
            gives all the effects that have changed. Any that follow the others must do so with a Jacobian of 1.
    """

    noncentered: Effects
    approximate: Callable[[str, Scale, Cache, Effects], Approximation] | None
    log_density: Callable[[Effects, Scale, Cache], tuple[Array, Effects]]


class Position(NamedTuple):
    scale: Scale
    cache: Cache
    effects: Effects  # those that move with the scale


class Effort(NamedTuple):
    proposal: Proposal
    tries: Array | int


def place(normal: Approximation, present: Array, white: Array, first: Array) -> tuple[Array, Array, Array]:
    """Values from white noise, that noise, and the log Jacobian. The `first` time, the noise comes from `present`."""
    center = normal.factor.forward(normal.shift)
    white = jnp.where(first, normal.factor.whiten(present) - center, white).astype(present.dtype)
    values = normal.factor.color(center + white).astype(present.dtype)
    return jnp.where(first, present, values), white, -normal.factor.log_det


def update_scale(
    key: Array, term: Term, start: Position, conditional: Conditional, effort: Effort
) -> tuple[Position, Array]:
    """The position after some tries, and their mean probability of acceptance."""
    (proposal, tries), count = effort, term.scalars
    Held = tuple[Position, Effects, Array]  # with the white noise, and its log density

    def evaluate(scale: Scale, cache: Cache, white: Effects, first: Array) -> Held:
        placed: Effects = {}
        white, total = dict(white), term.scale_log_prior(scale) - proposal.log_reference(scale[:count])
        for name, present in conditional.noncentered.items():
            assert conditional.approximate is not None
            normal = conditional.approximate(name, scale, cache, placed)
            placed[name], white[name], log_jacobian = place(normal, present, white[name], first)
            total += log_jacobian
        log_density, effects = conditional.log_density(placed, scale, cache)
        return Position(scale, cache, effects), white, total + log_density

    def attempt(index: Array, carry: tuple[Held, Array]) -> tuple[Held, Array]:
        # Pass 0 evaluates the present scale, so that the density is compiled once
        ((scale, cache, _), white, log_density), accepted = carry
        first, (draw_key, coin_key) = index == 0, jr.split(jr.fold_in(key, index))
        scale = jnp.where(first, scale, scale.at[:count].set(proposal.draw(draw_key, scale[:count])))
        if cache is not None and count > 1:
            cache = lax.cond(first, lambda: carry[0][0].cache, lambda: term.cache(scale))
        new = evaluate(scale, cache, white, first)
        log_ratio = jnp.where(jnp.isfinite(new[2]), new[2] - log_density, -jnp.inf)
        kept = lax.cond(first | accept(coin_key, log_ratio), lambda: new, lambda: carry[0])
        return kept, accepted + jnp.where(first, 0, jnp.exp(jnp.minimum(log_ratio, 0)))

    begin = (start, conditional.noncentered, jnp.zeros(())), jnp.zeros(())
    (end, _, _), accepted = lax.fori_loop(0, tries + 1, attempt, begin)
    return end, jnp.where(tries > 0, accepted / jnp.maximum(tries, 1), TARGET)
