"""The sweep, its start and its warm-up."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxocc.engine.sampler import Values, Warmup
from jaxocc.latent.design import Design, cross
from jaxocc.latent.term import single
from jaxocc.likelihoods.likelihood import Predictors
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.sampler.fisher import renewed
from jaxocc.occupancy.sampler.sweep import WITHOUT_MOVES, scattered_start
from jaxocc.sampling.adaptation import StepSize
from jaxocc.sampling.hmc import HMCInfo
from jaxocc.sampling.proposal import Proposal
from jaxocc.trend.sampler import quadrature
from jaxocc.trend.sampler.moves import update_sds_given_values, update_without_sites
from jaxocc.trend.sampler.quadrature import Placement
from jaxocc.trend.sampler.state import Expansion, State, joined, sd_roots, with_values

WARMUP = 100
_ACCEPTANCE = 0.85
_SITES_AT_ONCE = 16_384
_CLIMB, _RENEW_EVERY = 12, 4  # sweeps


def _site_scores(
    gradient: Predictors, state: State, data: Data, parts: int, part: Array
) -> Float[Array, "site shared"]:
    """The gradient of each site's log likelihood in the shared terms' values: of one site in `parts`, from `part`."""
    site, count, columns = quadrature.row_sites(data), -(-data.shape[1] // parts), []
    for term in data.shared:
        predictor = data.predictor_of(term)
        place, own = jnp.divmod(site[predictor.role], parts)
        weight = jnp.where(own == part, gradient[predictor.role], 0)
        sums = cross(Design(level=place, levels=count, by_site=True), weight, predictor.design(term.name))
        if term.projected:
            loadings = single(term.loadings(state.caches[term.name]))
            sums = sums[:, None] * loadings.at[parts * jnp.arange(count) + part].get(mode="clip")
        columns.append(sums)
    return jnp.hstack(columns)


def _information(gradient: Predictors, state: State, data: Data) -> Float[Array, "shared shared"]:
    """The outer product of the sites' scores, in float64, some sites at a time."""
    parts, size = -(-data.shape[1] // _SITES_AT_ONCE), sum(term.size for term in data.shared)

    def add(part: Array, total: Array) -> Array:
        scores = _site_scores(gradient, state, data, parts, part).astype(float)
        return total + scores.T @ scores

    return lax.fori_loop(0, parts, add, jnp.zeros((size, size)))


def _fresh(key: Array, state: State, data: Data) -> tuple[Expansion, Placement]:
    """The information is the outer product of the sites' scores, in a survey simulated from this state."""
    nodes, center = quadrature.nodes_through(state, state.placement), joined(state, data)
    predictors, back = jax.vjp(lambda values: data.predict(with_values(state, values, data)), center)
    both = jax.tree.map(lambda *each: jnp.stack(each), data.static, data.static.simulate(key, data.predict(state)))
    both = lax.map(lambda results: quadrature.marginalise(nodes, predictors, replace(data, likelihood=results)), both)
    real, simulated = (jax.tree.map(lambda leaf, place=place: leaf[place], both) for place in range(2))
    expansion = Expansion(center, back(real.gradient)[0], _information(simulated.gradient, state, data))
    return expansion, quadrature.fitted(nodes, real, state.placement, state, data)


def renew_expansion(key: Array, state: State, data: Data) -> State:
    """Average in the expansion and the placement at this state, when the warm-up asks for it."""
    expansion, placement = renewed((state.expansion, state.placement), lambda: _fresh(key, state, data), state.renewal)
    return replace(state, expansion=expansion, placement=placement, renewal=jnp.zeros(()))


def working_bytes(data: Data) -> int:
    """For the arrays over the nodes, each site's scores, and the mass matrix."""
    size, rows = sum(term.size for term in data.shared), len(data.static.seen) + len(data.static.found)
    return 12 * quadrature.NODES * rows + 16 * size * min(data.shape[1], _SITES_AT_ONCE) + 64 * size**2


def init(key: Array, data: Data, start: Values) -> State:
    first = scattered_start(key, data, start)
    roots = sd_roots(first, data)
    zeros, by_site = 0 * joined(first, data), jnp.zeros((2, data.shape[1]), jnp.float32)
    return State(
        effects=first.effects,
        scales=first.scales,
        caches=first.caches,
        expansion=Expansion(zeros, zeros, jnp.outer(zeros, zeros)),
        placement=Placement(by_site, by_site + quadrature.prior_variance(first)),
        proposal=Proposal(roots, jnp.diag((roots / 3) ** 2), jnp.ones(())),
        renewal=jnp.ones(()),
        step_size=StepSize.start(0.25),
        climbing=jnp.bool_(False),
        info=HMCInfo(jnp.ones(()), jnp.bool_(False)),
        acceptances=jnp.zeros(2),
    )


def adapt(state: State, data: Data, warmup: Warmup) -> State:
    """What is learnt on the way in is forgotten, and the rest is averaged."""
    done, climb = warmup.iteration.astype(float), jnp.minimum(_CLIMB, warmup.total / 5)
    due = ((done < climb) | (done % _RENEW_EVERY == 0)) & (done + 1 < 0.9 * warmup.total)
    return replace(
        state,
        renewal=jnp.where(due, 1 / (1.5 + jnp.maximum(done - 1.5 * climb, 0) / (1.5 * _RENEW_EVERY)), 0),
        proposal=state.proposal.learn(sd_roots(state, data), state.acceptances[0], done),
        step_size=state.step_size.update(state.info.acceptance, _ACCEPTANCE, done + 1 == warmup.total, largest=1),
        climbing=done + 1 < climb,
    )


def stats(state: State, data: Data) -> Values:
    hamiltonian = {"diverging": state.info.diverging, "acceptance_rate": state.info.acceptance}
    return hamiltonian | {"step_size": state.step_size.size, "sd_acceptance": state.acceptances[1]}


_BLOCKS = renew_expansion, update_without_sites, update_sds_given_values
SAMPLER = replace(WITHOUT_MOVES, init=init, blocks=_BLOCKS, adapt=adapt, stats=stats, stored_names=())
