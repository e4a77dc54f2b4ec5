"""The one Metropolis move of a term's hyperparameters: see models/occupancy, "A scale with its effects".

Given its values, a term's scale can hardly move. So the values are non-centred: under a normal approximation to their
conditional distribution, their white noise stays fixed while the scale changes that distribution. The true density and
the map's Jacobian decide, so the approximation affects only the rate of acceptance. Where it is good, the scale moves
as though the values had been integrated out.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.latent.term import Cache, Effects, Scale, Term
from jaxocc.sampling.cholesky import Factor
from jaxocc.sampling.hmc import accept
from jaxocc.sampling.newton import Stencil
from jaxocc.sampling.proposal import TARGET, Proposal

_WIDER = 1.5  # a scale's variance, over that with the white noise held
_EXPECTED = 0.5  # the rate of acceptance of proposals from the Laplace approximation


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
    searching: Array | None = None  # None if it never is


class Outcome(NamedTuple):
    position: Position
    acceptance: Array  # the tries' mean probability
    laplace: Proposal | None  # of the scale. It means nothing unless this was a search


def place(normal: Approximation, present: Array, white: Array, first: Array) -> tuple[Array, Array, Array]:
    """Values from white noise, that noise, and the log Jacobian. The `first` time, the noise comes from `present`."""
    center = normal.factor.forward(normal.shift)
    white = jnp.where(first, normal.factor.whiten(present) - center, white).astype(present.dtype)
    values = normal.factor.color(center + white).astype(present.dtype)
    return jnp.where(first, present, values), white, -normal.factor.log_det


Held = tuple[Position, Effects, Array]  # with the white noise, and the log density of the scale given that


def _evaluate(term: Term, conditional: Conditional, free: Array, held: Held, first: Array) -> Held:
    """At these values of the unknown hyperparameters; or the `first` time, at the present ones."""
    (scale, cache, _), white, count = held[0], dict(held[1]), term.scalars
    scale = jnp.where(first, scale, scale.at[:count].set(free))
    if cache is not None and count > 1:
        cache = lax.cond(first, lambda: held[0].cache, lambda: term.cache(scale))
    placed: Effects = {}
    total = term.scale_log_prior(scale)
    for name, present in conditional.noncentered.items():
        assert conditional.approximate is not None
        normal = conditional.approximate(name, scale, cache, placed)
        placed[name], white[name], log_jacobian = place(normal, present, white[name], first)
        total += log_jacobian
    log_density, effects = conditional.log_density(placed, scale, cache)
    return Position(scale, cache, effects), white, total + log_density


def update_scale(key: Array, term: Term, start: Position, conditional: Conditional, effort: Effort) -> Outcome:
    """Some tries. While `searching`, a Newton step towards the mode takes their place, which is no valid transition."""
    (proposal, tries, searching), count = effort, term.scalars
    stencil = Stencil(proposal.covariance, list(combinations(range(count), 2)))
    size = len(stencil.offsets)

    def attempt(index: Array, carry: tuple[Held, Array, Array]) -> tuple[Held, Array, Array]:
        # Pass 0 evaluates the present scale, and the search shares this loop, so that the density is compiled once
        (held, accepted, heights), first = carry, index == 0
        (draw_key, coin_key), here = jr.split(jr.fold_in(key, index)), held[0].scale[:count]
        free = proposal.draw(draw_key, here)
        if searching is not None:
            offset = jnp.where(index < size, stencil.offsets[index], stencil.step(heights).change)
            free = jnp.where(searching, start.scale[:count] + offset, free)
        new = _evaluate(term, conditional, free, held, first)
        gain = jnp.where(jnp.isfinite(new[2]), new[2] - held[2], -jnp.inf)
        log_ratio = gain - proposal.log_reference(free) + proposal.log_reference(here)
        taken = accept(coin_key, log_ratio)
        if searching is not None:
            taken, heights = jnp.where(searching, gain > 0, taken), heights.at[index].set(new[2], mode="drop")
        kept = lax.cond(first | taken, lambda: new, lambda: held)
        return kept, accepted + jnp.where(first, 0, jnp.exp(jnp.minimum(log_ratio, 0))), heights

    begin = (start, conditional.noncentered, jnp.zeros(())), jnp.zeros(()), jnp.zeros(size)
    passes = 1 + (tries if searching is None else jnp.where(searching, size, tries))
    (end, _, _), accepted, heights = lax.fori_loop(0, passes, attempt, begin)
    acceptance = jnp.where(tries > 0, accepted / jnp.maximum(tries, 1), TARGET)
    if searching is None:
        return Outcome(end, acceptance, None)
    laplace = Proposal(end.scale[:count], _WIDER * stencil.step(heights).covariance, jnp.ones(()))
    return Outcome(end, jnp.where(searching, _EXPECTED, acceptance), laplace)
