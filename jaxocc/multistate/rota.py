"""Sharing the work among many independent quadrats, whose chains may mix a hundred times apart.

Each quadrat gets scans in proportion to its autocorrelation time, which is estimated from batch means over the whole
run. That changes how often a quadrat is scanned and never how, and the changes die away as the run grows. This is the
adaptive random-scan Gibbs sampler, which keeps the posterior.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jax import Array, lax
from jaxtyping import Float

from jaxocc.multistate.arrays import VAGUE, Community, Data, Parameters, Quadrat, Rota, State

FEWEST = 5  # with fewer quadrats, each sweep scans them all once
AT_ONCE = 8  # the most quadrats under one vmap: few enough to stay in a CPU's cache
SCANS = 6  # of the average quadrat, in each sweep
EVEN = 0.15  # the part of the work that is shared out evenly
BATCHES = 32


def _watched(parameters: Parameters) -> Float[Array, "quadrat watched"]:
    count = len(parameters.transition)
    return jnp.column_stack([parameters.transition.reshape(count, -1), parameters.error_rate, parameters.kernel[:, :2]])


def start_rota(parameters: Parameters) -> Rota:
    count, watched = _watched(parameters).shape
    sums = jnp.zeros((BATCHES, count, watched))
    return Rota(jnp.zeros(count), sums, sums, sums[..., 0], jnp.int32(1), jnp.int32(0))


def shares(rota: Rota, data: Data) -> Float[Array, " quadrat"]:
    """Each quadrat's part of the scans. The first quarter of the run is left out, as it holds the start."""
    full, count = rota.sweeps // rota.length, len(rota.credit)
    used = (jnp.arange(BATCHES) < full) & (4 * jnp.arange(BATCHES) >= full)

    def mean(sums: Array) -> Array:
        return jnp.tensordot(used / jnp.maximum(used.sum() * rota.length, 1), sums, 1)

    centre = mean(rota.sums)
    between = mean((rota.sums / rota.length - centre) ** 2) * rota.length
    variance = mean(rota.squares) - centre**2
    # A run does not wait for a bandwidth that is much like its prior
    waited = (jnp.arange(centre.shape[1]) < centre.shape[1] - 2) | (variance < VAGUE * data.max_bandwidth**2 / 12)
    ratio = jnp.where(waited & (variance > 1e-10 * centre**2), between / jnp.maximum(variance, 1e-300), 0).max(axis=1)
    # Batch means cannot show a time longer than a batch, so a ratio that nears that limit is stretched
    sweeps = ratio / (1 - jnp.minimum(ratio / rota.length, 0.8))
    need = jnp.where(rota.length >= 4, sweeps * mean(rota.scans), 0) + 1e-9
    return EVEN / count + (1 - EVEN) * need / need.sum()


def _note(rota: Rota, parameters: Parameters, scans: Array) -> Rota:
    """Add a sweep to its batch. When all batches are full they merge in pairs."""
    values, sweeps = _watched(parameters), rota.sweeps + 1
    batch, merge = rota.sweeps // rota.length, sweeps == BATCHES * rota.length

    def add(sums: Array, value: Array) -> Array:
        sums = sums.at[batch].add(value)
        pairs = sums[::2] + sums[1::2]
        return jnp.where(merge, jnp.concatenate([pairs, jnp.zeros_like(pairs)]), sums)

    totals = add(rota.sums, values), add(rota.squares, values**2), add(rota.scans, scans)
    return Rota(rota.credit, *totals, jnp.where(merge, 2 * rota.length, rota.length), sweeps)


def take_turns(
    key: Array, state: State, data: Data, scan: Callable[[Array, Community, Quadrat, Data], Community]
) -> State:
    """Again and again, `scan` the few quadrats that are owed most."""
    rota = state.rota
    assert rota is not None
    count = len(rota.credit)
    at_once = min(AT_ONCE, max(2, count // 8))  # no quadrat can have more than one scan in this many
    earned = at_once * shares(rota, data)

    def turn(carry: tuple[Community, Array, Array], key: Array) -> tuple[tuple[Community, Array, Array], None]:
        communities, credit, scans = carry
        chosen = lax.top_k((credit + earned).astype(jnp.float32), at_once)[1]
        taken = (jnp.arange(count)[:, None] == chosen).sum(axis=1)
        credit = credit + earned - taken
        part, quadrats = jax.tree.map(lambda whole: whole[chosen], (communities, data.quadrats))
        part = scan(key, part, quadrats, data)
        communities = jax.tree.map(lambda whole, new: whole.at[chosen].set(new, unique_indices=True), communities, part)
        return (communities, jnp.minimum(credit - credit.mean(), 2), scans + taken), None

    keys = jr.split(key, SCANS * count // at_once)
    communities, credit, scans = lax.scan(turn, (state.communities, rota.credit, jnp.zeros(count)), keys)[0]
    return State(communities, _note(rota._replace(credit=credit), communities.parameters, scans))
