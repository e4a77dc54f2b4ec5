"""The sweep, its warm-up, and the models that it suits."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxocc.engine.sampler import Values, Warmup
from jaxocc.occupancy.sampler import sweep
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.sampler.lattice.information import renew_lattice, score_information
from jaxocc.occupancy.sampler.lattice.moves import update_other_scales, update_without_sites
from jaxocc.occupancy.sampler.lattice.processes import blank_rotation, field_rotation
from jaxocc.occupancy.sampler.lattice.quadrature import Lattice, shares
from jaxocc.occupancy.sampler.lattice.relative import LatticeState, relative
from jaxocc.occupancy.sampler.recentring import recentre_groups

FEWEST_SITES, WARMUP = 1000, 150
MEAN_SEASONS, MOST_SEASONS = 3, 100  # with a visit, at a site. The second keeps the lattice's products within range
_RENEW_EVERY, _ROTATE_EVERY = 5, 15
_ACCEPTANCE = 0.92  # of the Hamiltonian move. Its steps are a small part of a sweep, and a rejection wastes much of one


def suits(data: Data) -> bool:
    """A sweep here costs more, which does not pay where sites are few, or their many seasons pin their effects down.

    It takes one field at most, which must simply add to occupancy; and no known hyperparameter.
    """
    seasons = np.unique(data.unit_site, return_counts=True)[1]
    few_each = seasons.mean() <= MEAN_SEASONS and seasons.max() <= MOST_SEASONS
    fields = [data.occupancy.designs.get(name) for name, term in data.terms.items() if term.projected]
    simple = len(fields) <= 1 and all(design is not None and design.is_lookup for design in fields)
    simple &= not any(each.known for term in data.terms.values() for each in term.hyperparameters)
    return data.eliminates_sites and simple and len(seasons) >= FEWEST_SITES and bool(few_each)


def working_bytes(data: Data) -> int:
    """For the lattice's long arrays, and for each site's scores."""
    columns = sum(term.size for term in data.shared if not term.projected)
    return 160 * len(data.unit_site) + (200 + 24 * columns) * data.shape[1]


def init(key: Array, data: Data, start: Values) -> LatticeState:
    by_site, field = jnp.zeros(data.shape[1], jnp.float32), data.shared[-1]
    state = LatticeState(
        **sweep.untuned(key, data, start),
        lattice=Lattice(by_site, by_site, by_site, shares(data), jnp.zeros(()), {}),
        rotation=blank_rotation(field, data) if field.projected else None,
    )
    fisher, lattice = sweep.blank(lambda: score_information(key, state, data))
    return replace(state, fisher=fisher, lattice=state.lattice._replace(groups=lattice.groups))


def _renewal(done: Array, total: Array) -> Array:
    """The information of the first third is forgotten: on the way in, it can be far too large."""
    due = (done < 2 * _RENEW_EVERY) | (done % _RENEW_EVERY == 0)
    return jnp.where(due, 1 / (1.25 + jnp.maximum(done - total / 3, 0) / _RENEW_EVERY), 0)


def adapt(state: LatticeState, data: Data, warmup: Warmup) -> LatticeState:
    learnt = sweep.adapt(relative(state, data), data, warmup, _renewal, _ACCEPTANCE, may_search=False)
    if (rotation := state.rotation) is not None:
        due = warmup.iteration % _ROTATE_EVERY == _ROTATE_EVERY - 1
        rotation = lax.cond(due, lambda: field_rotation(data.shared[-1], learnt, data), lambda: state.rotation)
    return replace(learnt, effects=state.effects, scales=state.scales, rotation=rotation)


_BLOCKS = renew_lattice, update_without_sites, recentre_groups, update_other_scales
SAMPLER = replace(sweep.SAMPLER, init=init, blocks=_BLOCKS, adapt=adapt)
