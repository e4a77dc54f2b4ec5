"""A run as labelled groups of arrays, and back again."""

from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr

from jaxocc.engine.loop import Run, start_chains
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import Arrays, Chain, Data, Sampler, chain_shapes
from jaxocc.engine.variables import Variables
from jaxocc.errors import warn
from jaxocc.storage.chains import overlay, restore_chains
from jaxocc.storage.record import Record, unlabelled


def pack_run(run: Run, sampler: Sampler, variables: Variables, padded: bool = False) -> dict[str, xr.Dataset]:
    chains: Chain = jax.tree.map(lambda *leaves: np.stack(leaves), *run.chains)
    posterior = variables.label(variables.derive(run.draws))
    groups = {
        "posterior": posterior,
        "sampler_state": unlabelled({name: leaf for name, leaf in sampler.by_stored_name(chains).items() if leaf.size}),
    }
    if run.stats:
        stats = {
            name: (("chain", "draw", *(f"{name}_{axis}" for axis in range(values.ndim - 2))), values)
            for name, values in run.stats.items()
        }
        groups["sample_stats"] = xr.Dataset(stats, {dim: posterior[dim] for dim in ("chain", "draw")})
    if chains.tracked:
        pooled = {}
        for name, (mean, squares) in chains.tracked.items():
            variance = np.asarray(squares).mean(axis=0) / chains.count[0] + np.asarray(mean).var(axis=0)
            pooled[name] = np.stack([np.asarray(mean).mean(axis=0), np.sqrt(np.maximum(variance, 0))])
            if chains.count.sum() == 1:
                pooled[name][1] = np.nan
        pooled = variables.unpadded(pooled) if padded else pooled
        groups["running"] = variables.label(pooled, ("statistic",)).assign_coords(statistic=["mean", "sd"])
    if run.snapshots:
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *run.snapshots.values())
        groups["snapshots"] = variables.label(stacked).assign_coords(draw=list(run.snapshots))
    return groups


def stored_chains(record: Record) -> list[Arrays]:
    saved = record.groups["sampler_state"]
    return [
        {str(name): each.to_numpy()[chain] for name, each in saved.items()}
        for chain in range(record.posterior.sizes["chain"])
    ]


def unpack_run(record: Record, sampler: Sampler, data: Data, startable: Sequence[str], warmup: int) -> Run:
    """If the stored state is another sampler's, the chains start from their last draws, with this `warmup` ahead."""
    run, stored = _drawn(record, sampler, data), stored_chains(record)
    if (chains := restore_chains(sampler, data, stored)) is None:
        warn("This fit was made by a different sampler, so each chain warms up again from its last draw.")
        last = {name: record.posterior[name].to_numpy()[:, -1] for name in startable if name in record.posterior}
        starts = [{name: values[chain] for name, values in last.items()} for chain in range(len(stored))]
        fresh = start_chains(sampler, data, record.settings.seed + run.length, starts)
        chains = [
            overlay(sampler, chain, _moments(arrays, sampler.by_stored_name(chain)))
            for chain, arrays in zip(fresh, stored, strict=True)
        ]
        run.warmup = warmup
    run.chains = chains
    if not record.run.warmed_up:
        run.forget()
    return run


def _moments(stored: Arrays, like: Arrays) -> Arrays:
    """The running means and their count, which go with the draws rather than with the sampler; without any padding."""
    names = (name for name in stored.keys() & like.keys() if name == "count" or name.startswith("tracked."))
    return {name: stored[name][tuple(map(slice, like[name].shape))] for name in names}


def _drawn(record: Record, sampler: Sampler, data: Data) -> Run:
    """The run without its chains."""
    posterior, facts, state = record.posterior, record.run, chain_shapes(sampler, data).state
    with precision():
        recorded, stats = (jax.eval_shape(each, state, data) for each in (sampler.record, sampler.stats))
    run = Run([], facts.warmup, facts.thin, seconds=dict(facts.seconds), paces=list(facts.paces or ()) or None)
    run.draws = {name: posterior[name].to_numpy() for name in recorded}
    for name, like in stats.items():
        empty = np.zeros((posterior.sizes["chain"], run.length, *like.shape), like.dtype)
        run.stats[name] = record.stats[name].to_numpy() if name in record.stats else empty
    if (snapshots := record.snapshots) is not None:
        for place, draw in enumerate(snapshots["draw"].to_numpy()):
            run.snapshots[int(draw)] = {str(name): each.to_numpy()[:, place] for name, each in snapshots.items()}
    return run
