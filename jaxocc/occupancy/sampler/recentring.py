"""Trading the mean of a group's effects against the coefficients: see models/occupancy, "Recentring a group"."""

from dataclasses import replace

import jax.numpy as jnp
import jax.random as jr
from jax import Array

from jaxocc.latent.fixed import Coefficients
from jaxocc.latent.independent import Independent
from jaxocc.latent.term import Effects, single
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.occupancy.sampler.state import State
from jaxocc.sampling.hmc import accept


def if_prior_allows(key: Array, new: Effects, coefficients: Coefficients, point: Point) -> Effects:
    """Metropolis's correction of a draw for which a normal stood in for the coefficients' prior."""
    old, scale = point.effects, point.scale(coefficients)
    after, before = (coefficients.excess(each[coefficients.name], scale) for each in (new, old))
    allowed = accept(key, after - before)
    return old | {name: jnp.where(allowed, values, old[name]) for name, values in new.items()}


def recentre_groups(key: Array, state: State, data: Data) -> State:
    """The likelihood cannot tell, so the priors decide."""
    for predictor in data.predictors:
        for term in predictor.terms:
            if not isinstance(term, Independent) or term.alias is None:
                continue
            fixed, (key, draw_key, coin_key) = predictor.coefficients_before(term), jr.split(key, 3)
            values, coefficients = state.effects[term.name], state.effects[fixed.name]
            own = jnp.exp(-2 * state.scales[term.name][0])
            along = term.alias @ state.prior(fixed).precision()
            precision = term.size * own + along @ term.alias
            gradient = own * values.sum(dtype=float) - along @ (coefficients - fixed.mean)
            shift = gradient / precision + jr.normal(draw_key) / jnp.sqrt(precision)
            new = {term.name: values - single(shift), fixed.name: coefficients + shift * term.alias}
            state = replace(state, effects=if_prior_allows(coin_key, new, fixed, state))
    return state
