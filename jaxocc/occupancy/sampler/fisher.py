"""The Fisher information in the terms' values: see models/occupancy, "The mass matrix"."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax

from jaxocc.latent.gram import Gram
from jaxocc.latent.term import Term, single
from jaxocc.likelihoods.static import Static
from jaxocc.occupancy.sampler.data import SITE, Data, Point
from jaxocc.occupancy.sampler.information import Expected, Information, Simulated
from jaxocc.occupancy.sampler.state import Fisher, State
from jaxocc.sampling.across import summed

_PROBES = 8
_SURVEYS = 8  # simulated at each renewal, where the information has no closed form
T = TypeVar("T")


def innovations_information(key: Array, term: Term, by_level: Array, point: Point) -> dict[str, Array]:
    """The diagonal of B' diag(by_level) B for any parts beside a term's own, estimated with random signs."""
    others = {part: point.effects[part] for part in term.parts if part != term.name}
    if not others:
        return {}
    back = jax.vjp(lambda parts: term.levels(point.effects | parts, point.caches[term.name]), others)[1]
    probes = lax.map(
        lambda signs: back(signs * jnp.sqrt(by_level))[0], jr.rademacher(key, (_PROBES, len(by_level)), jnp.float32)
    )
    return {part: (each**2).mean(axis=0) for part, each in probes.items()}


def followed_by_unit(data: Data) -> list[Term]:
    """The shared detection terms that are the same at all of a unit's visits."""
    return [
        term
        for term in data.shared
        if term.name in data.by_cluster and data.detection.designs[term.name].columns is None
    ]


def followed_by_site(data: Data) -> list[Term]:
    """The other shared detection terms."""
    by_unit = [term.name for term in followed_by_unit(data)]
    return [term for term in data.shared if term.name in data.detection.designs and term.name not in by_unit]


def _own(key: Array, information: Information, kept: Callable[[dict[str, Array]], Array | float]) -> dict[str, Array]:
    """`kept` gives the share of each site's information that its own effect does not absorb."""
    own = information.own()
    for term in information.data.terms.values():
        if term.projected:
            by_level = single(information.diagonal(term) * kept(own))
            own |= innovations_information(key, term, by_level, information.point)
    return own


def _whole(key: Array, information: Information) -> Fisher:
    data = information.data
    shared = [information.placed(term) for term in data.shared]
    border = None if data.bordered is None else information.border(data.bordered, shared)
    return Fisher(summed(information.gram.matrix(shared)), _own(key, information, lambda own: 1.0), border)


def _without_sites(key: Array, state: State, data: Data) -> Fisher:
    expected, variance = Expected(state, data), jnp.exp(2 * state.scales[SITE][0])
    shared, gram = [expected.placed(term) for term in data.shared], expected.gram
    own = _own(key, expected, lambda own: 1 / (1 + variance * own[SITE]))
    kept = 1 / (1 + variance * own[SITE])
    sites = expected.placed(data.terms[SITE])
    drift = kept * (state.effects[SITE] + state.typical[SITE])  # of the effects, as the log of their sd grows
    with_sites = {each.term.name: gram.unreduced(sites, each) for each in shared}
    by_sd = [
        each.from_sites((with_sites[each.term.name] * drift)[:, None])[:, 0]
        if each.by_site
        else drift @ with_sites[each.term.name]
        for each in shared
    ]
    return Fisher(
        shared=summed(Gram(gram.weights, sites, variance).matrix(shared)),
        own=own,
        site_sd=summed(jnp.concatenate(by_sd)),
        unit=single(jnp.maximum(expected.by_row("occupancy"), 0)),
        unit_detection=single(-expected.information.missing * expected.unit_scores("detection")),
        site_detection=single(jnp.vstack([with_sites[term.name].T for term in followed_by_site(data)])),
    )


def fisher_information(key: Array, state: State, data: Data) -> Fisher:
    if data.eliminates_sites:
        return _without_sites(key, state, data)
    if isinstance(data.likelihood, Static):
        return _whole(key, Expected(state, data))
    each = lax.map(lambda keys: _whole(keys[0], Simulated(keys[1], state, data)), jr.split(key, (_SURVEYS, 2)))
    return jax.tree.map(lambda stack: stack.mean(axis=0), each)


def renewed(old: T, fresh: Callable[[], T], weight: Array) -> T:
    """`old`, moved towards `fresh()` by the weight. At a weight of 0, that is not computed."""

    def renew(carry: tuple[T, Array]) -> tuple[T, Array]:
        return jax.tree.map(lambda a, b: a + weight.astype(a.dtype) * (b - a), carry[0], fresh()), jnp.zeros(())

    # A loop that runs at most once: under `vmap`, a `cond` would do the work at every sweep
    return lax.while_loop(lambda carry: carry[1] > 0, renew, (old, weight))[0]


def renew_fisher(key: Array, state: State, data: Data) -> State:
    """Average in the information at this state, when the warm-up asks for it."""
    fisher = renewed(state.fisher, lambda: fisher_information(key, state, data), state.renewal)
    return replace(state, fisher=fisher, renewal=jnp.zeros(()))
