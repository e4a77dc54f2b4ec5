"""The sweep, its start and its warm-up."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.community.sampler import parameters
from jaxocc.community.sampler.community import COMMUNITY, update_centred, update_noncentred
from jaxocc.community.sampler.data import Data, Point
from jaxocc.community.sampler.factors import FACTORS, stretch_factors, update_factors
from jaxocc.community.sampler.information import fisher_information, renew_fisher
from jaxocc.community.sampler.scales import LENGTH, update_length, update_scales
from jaxocc.community.sampler.species import SPECIES, recentre_groups, update_included, update_species
from jaxocc.community.sampler.state import State
from jaxocc.engine.sampler import Sampler, Values, Warmup
from jaxocc.likelihoods.likelihood import log_odds
from jaxocc.occupancy.sampler.sweep import blank
from jaxocc.sampling.adaptation import StepSize
from jaxocc.sampling.hmc import normal_like
from jaxocc.sampling.proposal import Proposal

_ACCEPTANCE = {SPECIES: 0.85, COMMUNITY: 0.7, FACTORS: 0.8, LENGTH: 0.4}
_CLIMB, _RENEW_EVERY = 15, 4  # sweeps
_SCATTER = 0.3


def scattered_start(key: Array, data: Data, start: Values) -> Point:
    """Intercepts near what each species' raw detections suggest, and moderate sds, all scattered."""
    (first_key, second_key), point, results = jr.split(key), parameters.usual_point(data), data.results
    usual = point.means, point.log_sds, point.scales
    means, log_sds, scales = jax.tree.map(
        lambda each, noise: each + _SCATTER * noise, usual, normal_like(first_key, usual)
    )
    point = parameters.with_hyperparameters(start, replace(point, means=means, log_sds=log_sds, scales=scales), data)
    white = normal_like(second_key, {name: jnp.zeros(shape) for name, shape in parameters.white_shapes(data).items()})
    point, chances = parameters.coloured(white, point, data), results.to_units(results.trials)
    naive = (
        log_odds(results.found.sum(axis=0), (chances > 0).sum(axis=0)),
        log_odds(results.detections.sum(axis=0), (chances * results.found).sum(axis=0)),
    )
    for side, level in zip(data.sides, naive, strict=True):
        intercept = side.columns[:, : len(side.to_user)].mean(axis=0)  # the other columns are centred
        point.effects[side.coef] = _SCATTER * white[side.coef] + intercept[:, None] * level
    included = jnp.arange(data.species) < data.named if data.species > data.named else None
    return replace(parameters.with_effects(start, point, data), included=included)


def init(key: Array, data: Data, start: Values) -> State:
    point = scattered_start(key, data, start)
    shapes = {SPECIES: (data.species,), COMMUNITY: ()} | ({FACTORS: ()} if data.factors else {})
    shapes |= {LENGTH: ()} if data.factor is not None and data.factor.projected else {}
    return State(
        **vars(point),
        fisher=blank(lambda: fisher_information(key, point, data)),
        renewal=jnp.ones(()),
        step_sizes={name: StepSize.start(jnp.full(shape, 0.25)) for name, shape in shapes.items()},
        proposals={name: Proposal.start(scale) for name, scale in point.scales.items()},
        acceptances={name: jnp.zeros(shapes.get(name, ())) for name in (*shapes, *point.scales)},
        diverging=jnp.zeros(()),
        climbing=jnp.bool_(False),
    )


def adapt(state: State, data: Data, warmup: Warmup) -> State:
    """The information of the first third is forgotten, and the rest is averaged."""
    done, climb = warmup.iteration.astype(float), jnp.minimum(_CLIMB, warmup.total / 10)
    due = ((done < climb) | (done % _RENEW_EVERY == 0)) & (done + 1 < 0.85 * warmup.total)
    acceptances, last = state.acceptances, done + 1 == warmup.total
    return replace(
        state,
        renewal=jnp.where(due, 1 / (2 + jnp.maximum(done - warmup.total / 3, 0) / _RENEW_EVERY), 0),
        step_sizes={
            name: each.update(acceptances[name], _ACCEPTANCE[name], last, 1) for name, each in state.step_sizes.items()
        },
        proposals={
            name: each.learn(state.scales[name], acceptances[name], done) for name, each in state.proposals.items()
        },
        climbing=done + 1 < climb,
    )


def stats(state: State, data: Data) -> Values:
    rates = {f"{name}_acceptance": each.mean() for name, each in state.acceptances.items()}
    sizes = {f"{name}_step_size": each.size.min() for name, each in state.step_sizes.items()}
    return {"diverging_share": state.diverging} | rates | sizes


WITHOUT_MOVES = Sampler(scattered_start, (), parameters.record, snapshot=parameters.snapshot, most_snapshots=256)
_BLOCKS = (
    renew_fisher,
    update_species,
    recentre_groups,
    update_factors,
    stretch_factors,
    update_centred,
    update_noncentred,
    update_scales,
    update_length,
    update_included,
)
SAMPLER = replace(WITHOUT_MOVES, init=init, blocks=_BLOCKS, adapt=adapt, stats=stats)
