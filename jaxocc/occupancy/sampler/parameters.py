"""Between a `Point` and the parameters as the user knows them: by name, and on the scale of their data."""

import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.engine.sampler import Values
from jaxocc.latent.fixed import Coefficients
from jaxocc.latent.naming import exported, first_scales, gathered, given_effects, given_scales, hyperparameters
from jaxocc.latent.term import Cache, Effects, Scale, Term
from jaxocc.occupancy.sampler.data import SITE, Data, Point


def record(point: Point, data: Data) -> Values:
    """What is kept at every draw."""
    psi = data.psi(point)
    series = {"occupancy_index": data.mean_over_sites(psi)}
    series |= data.likelihood.summaries(data.everywhere(point), psi)
    short = exported(point.effects, point.caches, data.terms, False)
    return gathered([*short, *hyperparameters(point.scales, data.terms)]) | series


def snapshot(point: Point, data: Data) -> Values:
    """The values that can be as many as the sites, which are kept at a few draws."""
    return gathered(exported(point.effects, point.caches, data.terms, True))


def track(point: Point, data: Data) -> Values:
    """Those terms' levels, and occupancy everywhere, of which a running mean and sd are kept."""

    def levels(term: Term) -> Array:
        return term.in_user_shape(term.in_user_unit(term.levels(point.effects, point.caches.get(term.name))))

    long = ((term, f"{term.naming.stem}_effect", levels(term)) for term in data.terms.values() if term.naming.long)
    return gathered(long) | {"occupancy": data.psi(point)}


def point_at(given: Values, data: Data) -> Point:
    """It lacks the effects that are not given."""
    scales = given_scales(given, first_scales(data.terms), data.terms)
    caches = data.caches(scales)
    return Point(effects=given_effects(given, caches, data.terms), scales=scales, caches=caches)


def draw_effects(key: Array, scales: dict[str, Scale], caches: dict[str, Cache], data: Data) -> Effects:
    """Every term but the coefficients, from its prior."""
    terms = [term for term in data.terms.values() if not isinstance(term, Coefficients)]
    sizes = {part: data.sites if part == SITE else size for term in terms for part, size in term.parts.items()}
    noise, white = jr.normal(key, (sum(sizes.values()),), jnp.float32), {}
    for part, size in sorted(sizes.items()):
        white[part], noise = noise[:size], noise[size:]
    drawn = (term.draw(data.own_part(white), scales[term.name], caches[term.name]) for term in terms)
    return {part: values for each in drawn for part, values in each.items()}
