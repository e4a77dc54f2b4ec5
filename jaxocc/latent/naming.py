"""Between some terms' values and hyperparameters, and a fit's variables: by name, and on the scale of the data."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import jax.numpy as jnp
from jax import Array

from jaxocc.engine.sampler import Values
from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.latent.term import Cache, Effects, Scale, Term, single

Terms = Mapping[str, Term]
Named = Iterator[tuple[Term, str, Array]]


def gathered(named: Iterable[tuple[Term, str, Array]]) -> Values:
    values: Values = {}
    for term, name, value in named:
        values[name] = jnp.hstack([values.get(name, value.ravel()[:0]), value]) if term.naming.stacked else value
    return values


def exported(effects: Effects, caches: Mapping[str, Cache], terms: Terms, long: bool) -> Named:
    for name, term in terms.items():
        if term.naming.long == long:
            values = term.export(effects, caches.get(name))
            yield term, term.naming.values, single(values) if long else values


def hyperparameters(scales: Mapping[str, Scale], terms: Terms) -> Named:
    """Those that are unknown."""
    for name, term in terms.items():
        for each, free in term.split(scales[name]) if name in scales else ():
            if not each.known:
                yield term, f"{term.naming.stem}_{each.label}", each.constrain(free)


class _Reader:
    """Hands each term its part of the given values."""

    def __init__(self, given: Values) -> None:
        self.given, self.used = given, defaultdict[str, int](int)

    def __call__(self, term: Term, name: str, size: int) -> Array | None:
        if name not in self.given or not term.naming.stacked:
            return self.given.get(name)
        self.used[name] += size
        return self.given[name][self.used[name] - size : self.used[name]]


def given_scales(given: Values, scales: dict[str, Scale], terms: Terms) -> dict[str, Scale]:
    """`scales`, with whatever `given` sets, and with the known hyperparameters at their values."""
    read, scales = _Reader(given), dict(scales)

    def chosen(term: Term, each: Hyperparameter, free: Array) -> Array:
        if each.known:
            return jnp.log(each.start)
        return free if (new := read(term, f"{term.naming.stem}_{each.label}", 1)) is None else each.unconstrain(new)

    for name, term in terms.items():
        if name in scales:
            scales[name] = jnp.hstack([chosen(term, each, free) for each, free in term.split(scales[name])])
    return scales


def given_effects(given: Values, caches: dict[str, Cache], terms: Terms) -> Effects:
    read = _Reader(given)
    effects: Effects = {}
    for name, term in terms.items():
        if (stored := read(term, term.naming.values, term.size)) is not None:
            effects |= term.typed(term.restore(stored, caches.get(name)))
    return effects


def first_scales(terms: Terms) -> dict[str, Scale]:
    return {name: term.first_scale() for name, term in sorted(terms.items()) if term.hyperparameters}
