"""Where a sweep's time goes, how it grows with the data, and what a second core adds.

python -m benchmarks.sweeps blocks    # each block's share, and the sweep against one evaluation of the likelihood
python -m benchmarks.sweeps growth    # ten times the data
python -m benchmarks.sweeps cores     # two chains on two cores, against one after the other on one
python -m benchmarks.sweeps fusion    # a sweep without `sampling/fusion.py`'s request, against one with it
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

from benchmarks import cases
from benchmarks.measure import median_and_range, on_cores, peak_gb

USUAL: dict[str, cases.Case] = {
    "multiocc": partial(cases.bundled, name="swiss_tits"),
    "asor": partial(cases.national, scale=0.1),
    "nngp": partial(cases.national, scale=0.1, spatial="nngp"),
    "multistate": partial(cases.grid, side=15, surveys=5, kernel="isotropic"),
}
TENFOLD: dict[str, list[cases.Case]] = {
    "multiocc": [partial(cases.community, species=6, sites=sites, q=10) for sites in (500, 5000)],
    "asor": [partial(cases.national, scale=scale) for scale in (0.1, 1)],
    "default_grid": [partial(cases.national, scale=scale, grid_step=None) for scale in (0.1, 1)],
    "nngp": [partial(cases.national, scale=scale, spatial="nngp") for scale in (0.1, 1)],
    "community by species": [partial(cases.many_species, species=count, sites=1000) for count in (50, 500)],
    "community by sites": [partial(cases.many_species, species=100, sites=count) for count in (500, 5000)],
    "multistate": [partial(cases.grid, side=side) for side in (32, 101)],
}


def _likelihood(kind: str, state: Any, data: Any) -> Any:
    import jax

    from jaxocc.multiocc import density as multiocc
    from jaxocc.multistate.density import support_by_kernel

    if kind == "multiocc":
        occupancy, detection, basis = state.params[:3]
        return multiocc.log_likelihood(occupancy, detection, basis, data)
    if kind == "fastocc":
        return data.likelihood.log_density(data.predict(state))
    (parameters, occupants), quadrat = jax.tree.map(lambda leaf: leaf[0], (state.communities, data.quadrats))
    found = support_by_kernel(occupants, quadrat, data)(data.kernel_of(parameters))
    return found.log_likelihood(parameters.error_rate)


def _milliseconds(function: Callable[[Any, Any, Any], Any], state: Any, data: Any) -> float:
    """The mean over fresh keys, in one compiled loop, so that Python's own time is left out."""
    import jax

    @jax.jit
    def repeat(count: Any, state: Any, data: Any) -> Any:
        def once(number: Any, carry: Any) -> Any:
            held = jax.lax.optimization_barrier((number, carry[0]))[1]  # or XLA would do the work only once
            return held, function(jax.random.key(number), held, data)

        return jax.lax.fori_loop(0, count, once, (state, function(jax.random.key(0), state, data)))[1]

    jax.block_until_ready(repeat(0, state, data))
    count, took = 2, 0.0
    while took < 0.5:
        count, began = 4 * count, time.perf_counter()
        jax.block_until_ready(repeat(count, state, data))
        took = time.perf_counter() - began
    return 1000 * took / (count + 1)


def blocks(name: str, seed: int) -> None:
    import jax

    from jaxocc.engine.runtime import precision

    warnings.simplefilter("ignore")
    model = cases.model_of(USUAL[name], seed)
    fit, sampler = model.fit(seed, chains=1, draws=128), model._sampling(True).sampler
    run, data = model._runner(fit._record.settings).restore(fit._record)
    stages: dict[str, Any] = {block.__name__: block for block in sampler.blocks}
    stages["record"] = lambda _, state, data: (sampler.record(state, data), sampler.track(state, data))
    with precision():
        given = jax.device_put((run.chains[0].state, data))
        times = {label: _milliseconds(stage, *given) for label, stage in stages.items()}
        floor = _milliseconds(lambda _, state, data: _likelihood(model._kind, state, data), *given)
    whole = 1000 * fit.seconds["sampling"] / 128
    print(f"{name} on a {fit.device.upper()}: a sweep takes {whole:.2f} ms, or {whole / floor:.0f} times ", end="")
    print(f"the likelihood's {floor:.3f} ms")
    print(*(f"  {label:20}{each / sum(times.values()):4.0%}" for label, each in times.items()), sep="\n", flush=True)


def sweep_cost(case: cases.Case, seed: int, chains: int, warmup: int, draws: int) -> tuple[float, float]:
    """Milliseconds for a sweep of every chain after warm-up, and the process's peak memory."""
    warnings.simplefilter("ignore")
    fit = cases.model_of(case, seed).fit(seed, chains=chains, warmup=warmup, draws=draws)
    return 1000 * fit.seconds["sampling"] / draws, peak_gb()


def unfused_cost(*arguments: Any) -> tuple[float, float]:
    with mock.patch("jaxocc.sampling.fusion.xla_metadata_call", None):
        return sweep_cost(*arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=["blocks", "growth", "cores", "fusion"])
    parser.add_argument("--only", nargs="+", choices=list(USUAL | TENFOLD))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    for name in options.only or (TENFOLD if options.what == "growth" else USUAL):
        draws = {"multiocc": 400, "multistate": 4000}.get(name, 100)
        if options.what == "blocks":
            on_cores(1, blocks, name, options.seeds[0])
        elif options.what == "growth":
            costs = [
                [on_cores(1, sweep_cost, case, seed, 1, 100, 32) for case in TENFOLD[name]] for seed in options.seeds
            ]
            for place, unit in enumerate(("ms a sweep", "GB")):
                small, large = (median_and_range([each[size][place] for each in costs]) for size in (0, 1))
                ratio = median_and_range([each[1][place] / each[0][place] for each in costs])
                print(f"{name}: from {small} to {large} {unit}: {ratio} times", flush=True)
        elif options.what == "fusion":
            times = [
                [on_cores(1, each, USUAL[name], seed, 1, 100, draws)[0] for each in (unfused_cost, sweep_cost)]
                for seed in options.seeds
            ]
            cost, ratio = median_and_range([new for _, new in times]), median_and_range([a / b for a, b in times])
            print(f"{name}: {cost} ms a sweep, {ratio} times as fast", flush=True)
        else:
            times = [
                [on_cores(n, sweep_cost, USUAL[name], seed, 2, 100, draws)[0] for n in (1, 2)] for seed in options.seeds
            ]
            print(f"{name}: {median_and_range([one / two for one, two in times])} times as fast", flush=True)


if __name__ == "__main__":
    main()
