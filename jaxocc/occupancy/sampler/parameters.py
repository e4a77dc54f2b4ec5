"""Between a `Point` and the parameters as the user knows them: by name, and on the scale of their data."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.engine.sampler import Values
from jaxocc.latent.fixed import Coefficients
from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.latent.term import Cache, Effects, Scale, Term, single
from jaxocc.occupancy.sampler.data import SITE, Data, Point
from jaxocc.sampling.across import summed


def _gathered(named: Iterable[tuple[Term, str, Array]]) -> Values:
    values: Values = {}
    for term, name, value in named:
        values[name] = jnp.hstack([values.get(name, value.ravel()[:0]), value]) if term.naming.stacked else value
    return values


def _exported(point: Point, data: Data, long: bool) -> Iterator[tuple[Term, str, Array]]:
    for name, term in data.terms.items():
        if term.naming.long == long:
            values = term.export(point.effects, point.caches.get(name))
            yield term, term.naming.values, single(values) if long else values


def record(point: Point, data: Data) -> Values:
    """What is kept at every draw."""
    hyperparameters = (
        (term, f"{term.naming.stem}_{each.label}", each.constrain(free))
        for name, term in data.terms.items()
        if name in point.scales
        for each, free in term.split(point.scales[name])
        if not each.known
    )
    psi = data.psi(point)
    series = {"occupancy_index": summed(data.masked(psi).sum(axis=1, dtype=float)) / data.sites}
    series |= data.likelihood.summaries(data.everywhere(point), psi)
    return _gathered([*_exported(point, data, False), *hyperparameters]) | series


def snapshot(point: Point, data: Data) -> Values:
    """The values that can be as many as the sites, which are kept at a few draws."""
    return _gathered(_exported(point, data, True))


def track(point: Point, data: Data) -> Values:
    """Those terms' levels, and occupancy everywhere, of which a running mean and sd are kept."""

    def levels(term: Term) -> Array:
        return term.in_user_shape(term.in_user_unit(term.levels(point.effects, point.caches.get(term.name))))

    long = ((term, f"{term.naming.stem}_effect", levels(term)) for term in data.terms.values() if term.naming.long)
    return _gathered(long) | {"occupancy": data.psi(point)}


class _Reader:
    """Hands each term its part of the given values."""

    def __init__(self, given: Values) -> None:
        self.given, self.used = given, defaultdict[str, int](int)

    def __call__(self, term: Term, name: str, size: int) -> Array | None:
        if name not in self.given or not term.naming.stacked:
            return self.given.get(name)
        self.used[name] += size
        return self.given[name][self.used[name] - size : self.used[name]]


def given_scales(given: Values, scales: dict[str, Scale], data: Data) -> dict[str, Scale]:
    """`scales`, with whatever `given` sets, and with the known hyperparameters at their values."""
    read, scales = _Reader(given), dict(scales)

    def chosen(term: Term, each: Hyperparameter, free: Array) -> Array:
        if each.known:
            return jnp.log(each.start)
        return free if (new := read(term, f"{term.naming.stem}_{each.label}", 1)) is None else each.unconstrain(new)

    for name, term in data.terms.items():
        if name in scales:
            scales[name] = jnp.hstack([chosen(term, each, free) for each, free in term.split(scales[name])])
    return scales


def given_effects(given: Values, caches: dict[str, Cache], data: Data) -> Effects:
    read = _Reader(given)
    effects: Effects = {}
    for name, term in data.terms.items():
        if (stored := read(term, term.naming.values, term.size)) is not None:
            effects |= term.typed(term.restore(stored, caches.get(name)))
    return effects


def first_scales(data: Data) -> dict[str, Scale]:
    return {name: term.first_scale() for name, term in sorted(data.terms.items()) if term.hyperparameters}


def point_at(given: Values, data: Data) -> Point:
    """It lacks the effects that are not given."""
    scales = given_scales(given, first_scales(data), data)
    caches = data.caches(scales)
    return Point(effects=given_effects(given, caches, data), scales=scales, caches=caches)


def draw_effects(key: Array, scales: dict[str, Scale], caches: dict[str, Cache], data: Data) -> Effects:
    """Every term but the coefficients, from its prior."""
    terms = [term for term in data.terms.values() if not isinstance(term, Coefficients)]
    sizes = {part: data.sites if part == SITE else size for term in terms for part, size in term.parts.items()}
    noise, white = jr.normal(key, (sum(sizes.values()),), jnp.float32), {}
    for part, size in sorted(sizes.items()):
        white[part], noise = noise[:size], noise[size:]
    drawn = (term.draw(data.own_part(white), scales[term.name], caches[term.name]) for term in terms)
    return {part: values for each in drawn for part, values in each.items()}
