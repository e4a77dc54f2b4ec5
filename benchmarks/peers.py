"""The peers: NumPyro's NUTS and JAGS. Each gives one chain's draws of what `fit.summary()` reports, and their time."""

import time
import tomllib
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import NUTS

from benchmarks.cases import ROOT
from benchmarks.crossbill_peer import crossbill_model
from jaxocc import datasets
from jaxocc.engine.runtime import precision
from jaxocc.latent.naming import first_scales
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import Data, Point
from models.multiocc import reference, tables
from models.multistate import jags

Timed = tuple[dict[str, np.ndarray], float]
STRETCH = 50  # iterations of NUTS in one compiled call


def _nuts(kernel: NUTS, seed: int, warmup: int, draws: int, start: Any = None) -> tuple[Any, float]:
    """Unconstrained draws. Compilation and warm-up are not timed."""

    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    state, pieces = kernel.init(jax.random.key(seed), warmup, start), []
    run = jax.jit(lambda state: jax.lax.scan(step, state, length=STRETCH))
    for _ in range(warmup // STRETCH):
        state = jax.block_until_ready(run(state))[0]
    compiled, began = run.lower(state).compile(), time.perf_counter()
    for _ in range(draws // STRETCH):
        state, piece = jax.block_until_ready(compiled(state))
        pieces.append(piece)
    seconds = time.perf_counter() - began
    positions, steps = jax.tree.map(lambda *each: np.concatenate(each), *pieces)
    print(f"  NUTS takes {steps.mean():.0f} gradients a draw, at {1000 * seconds / steps.sum():.2f} ms each")
    return positions, seconds


def swiss_nuts(fit: Any, draws: int) -> Timed:
    """The reference model, with NumPyro's defaults and 500 warm-up iterations, in float32."""
    options = tomllib.loads((ROOT / "configs" / "swiss_tits.toml").read_text())["model"]
    frames = datasets.swiss_tits()._tables
    visits = frames["visits"].frame.merge(frames["sites"].frame)
    terms = [options[side].split(" + ") for side in ("occupancy", "detection")]
    arrays = tables.arrays(visits, options["species"], terms[0], terms[1], options["threshold"], options["q"])
    kernel = NUTS(lambda: reference.model(arrays, 2.5))
    positions, seconds = _nuts(kernel, fit.seed, 500, draws)
    return jax.vmap(kernel.postprocess_fn((), {}))(positions), seconds


def crossbill_nuts(fit: Any, draws: int) -> Timed:
    """With NumPyro's defaults and 500 warm-up iterations, in float32."""
    frames = [table.frame for table in datasets.swiss_crossbill()._tables.values()]
    return _nuts(NUTS(crossbill_model(reduce(pd.merge, frames))), fit.seed, 500, draws)


def _fastocc_point(white: dict[str, Any], data: Data) -> Point:
    scales = {name: white[f"{name}_scale"] for name in first_scales(data.terms)}
    point = Point(effects={name: white[name] for name in data.terms}, scales=scales, caches=data.caches(scales))
    for name, factor in _prior_factors(point, data).items():
        point.effects.update(data.terms[name].typed({name: factor.color(white[name])}))
    return point


def _prior_factors(point: Point, data: Data) -> dict[str, Any]:
    return {name: point.prior(data.terms[name]).factor(jnp.zeros(data.terms[name].size)) for name in point.scales}


def _fastocc_white(given: dict[str, Any], data: Data) -> dict[str, Any]:
    point = parameters.point_at(given, data)
    white = {name: each.whiten(point.effects[name]).astype(float) for name, each in _prior_factors(point, data).items()}
    return point.effects | white | {f"{name}_scale": scale for name, scale in point.scales.items()}


def fastocc_nuts(fit: Any, draws: int) -> Timed:
    """Non-centred, with occupancy summed out.

    The reference model is dense, and would be a slow peer. This one has jaxocc's own sparse weights and float32
    likelihood. It starts from a posterior draw, with the posterior's variances as its mass matrix, which is what a
    long warm-up would find; 50 iterations then tune its step.
    """
    with precision():
        data, kept = jax.device_put(fit.model._sampling().data), fit._groups["snapshots"]
        given = kept.merge(fit.posterior.sel(draw=kept["draw"]))
        stacked = {name: each.to_numpy().reshape(-1, *each.shape[2:]) for name, each in given.items()}
        known = jax.lax.map(lambda one: _fastocc_white(one, data), stacked)

        def model() -> None:
            free = {
                name: dist.ImproperUniform(dist.constraints.real, (), each.shape[1:]) for name, each in known.items()
            }
            white = {name: numpyro.sample(name, each) for name, each in free.items()}
            point = _fastocc_point(white, data)
            priors = (
                -(white[name] ** 2).sum() / 2 if name in point.scales else point.prior(term).log_prob(white[name])
                for name, term in data.terms.items()
            )
            likelihood = data.likelihood.log_density(data.predict(point))
            numpyro.factor("density", likelihood + data.scales_log_prior(point) + sum(priors))

        def report(white: dict[str, Any]) -> dict[str, Any]:
            return parameters.record(_fastocc_point(white, data), data)

        start = {name: each[-1] for name, each in known.items()}
        variances = {(name,): each.var(axis=0) for name, each in known.items()}
        strategy = numpyro.infer.init_to_value(values=start)
        kernel = NUTS(
            model, step_size=0.02, inverse_mass_matrix=variances, adapt_mass_matrix=False, init_strategy=strategy
        )
        positions, seconds = _nuts(kernel, fit.seed, STRETCH, draws)
        return jax.tree.map(np.asarray, jax.lax.map(report, positions)), seconds


def multistate_jags(fit: Any, draws: int) -> Timed:
    """`models/multistate/model.jags`, started from a posterior draw. Its compilation and tuning are not timed."""
    model, census = fit.model, fit.model._source
    steps = np.concatenate([[0], census._gaps.cumsum()])
    readings = np.full((steps[-1] + 1, len(census._xy), census._replicate_of.max() + 1), -1)
    readings[steps[census._time_of], census._point_of, census._replicate_of] = census._state_of
    last = fit.posterior.isel(chain=0, draw=-1)
    start = {"P": last["transition"], "phi": last["initial"], "e": last["error_rate"], "width": last["bandwidth"]}
    options = len(census._states), model._structure.kernel, model._structure.max_bandwidth
    found = jags.sample(readings, census._xy, *options, draws, fit.seed, adapt=60, start=start)
    return found | model._variables().derive({"transition": found["transition"]}), float(found["seconds"])
