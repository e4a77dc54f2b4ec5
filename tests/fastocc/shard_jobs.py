"""What test_shards.py runs in other processes, since JAX fixes its devices when it starts.

python -m tests.fastocc.shard_jobs JOB FOLDER [PORT PROCESS]
"""

import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxocc.engine.loop import Run
from jaxocc.engine.progress import Progress
from jaxocc.engine.sampler import Sampler
from jaxocc.engine.sharded_loop import ShardedLoop, start_sharded
from jaxocc.engine.sharding import Shards
from jaxocc.errors import InputError, SamplingError
from jaxocc.latent.independent import Independent, Slice
from jaxocc.occupancy.sampler import shards as partition
from jaxocc.sampling.across import AXIS
from tests.fastocc import scheme

PADDING = 40  # more rows on every shard, so that any that counted would be plain to see
BRIEF = {"seed": 1, "chains": 2, "warmup": 4, "draws": 3}  # before chains amplify a difference in rounding
LONG = {"small": {"chains": 2, "draws": 1000}, "none": {"chains": 1, "warmup": 150, "draws": 1200}}
MODELS = {
    "large": lambda: scheme.build(scheme.visits(2001, 21_000), "asor", **scheme.BARE),  # too many to pad
    "small": lambda: scheme.build(scheme.visits(), "asor", priors=scheme.priors("asor", False), **scheme.BARE),
    "many": lambda: scheme.build(scheme.visits(30_001, 60_000), "asor", **scheme.BARE),  # which move one by one
    "whole": lambda: scheme.build(scheme.visits(), "asor", **scheme.GROUPED),
    "summed": lambda: scheme.build(scheme.visits(), "asor", summed=True, **scheme.GROUPED),
    "truncated": lambda: scheme.build(scheme.visits(), "truncated", site_effect=False, **scheme.BARE),
    "none": lambda: scheme.build(scheme.visits(), "none", occupancy="scale(season):habitat", **scheme.BARE),
}


def given_start(model):
    return {"site_effect": np.linspace(-1, 1, len(model._structure.chosen.sites))}


def fit_and_save(model, path, shards=4, **options):
    """Also keeps the text of the compiled chunk."""
    finish = ShardedLoop.finish

    def keep(loop):
        path.with_suffix(".hlo").write_text(loop.chunk.as_text())
        finish(loop)

    with mock.patch.object(ShardedLoop, "finish", keep):
        model.fit(shards=shards, **options).save(path.with_suffix(".nc"))


def refusal(call):
    try:
        call()
    except (InputError, SamplingError) as error:
        return f"{type(error).__name__}: {error}"


def gathers_the_visits(key, state, data):
    return state + lax.pmax(
        lax.all_gather(data.detection.designs["detection_coef"].columns[-1], AXIS, tiled=True).std(), AXIS
    )


def quick(folder):
    model = MODELS["large"]()
    fit_and_save(model, folder / "large", **BRIEF)

    def interrupt(loop):
        return int(loop.run.chains[0].iteration) > 0

    with mock.patch.object(ShardedLoop, "_late", interrupt):
        assert not model.fit(shards=4, checkpoint=folder / "checkpoint", **BRIEF)._header["run"]["warmed_up"]
    with mock.patch("jaxocc.fitting.runner.start_sharded", side_effect=AssertionError("it should resume")):
        fit_and_save(model, folder / "resumed", checkpoint=folder / "checkpoint", **BRIEF)

    scatter = Shards.scatter

    def one_bit_out(self, chain):
        placed = scatter(self, chain)
        coef = placed.state.effects["detection_coef"]
        copies = [each.data for each in coef.addressable_shards]
        copies[2] = jax.device_put(np.nextafter(np.asarray(copies[2]), 9), copies[2].device)
        placed.state.effects["detection_coef"] = jax.make_array_from_single_device_arrays(
            coef.shape, coef.sharding, copies
        )
        return placed

    def one_site_not_finite(self, chain):
        chain.state.typical["site"][-1] = np.nan
        return scatter(self, chain)

    errors = {}
    for fault in (one_bit_out, one_site_not_finite):
        with mock.patch.object(Shards, "scatter", fault):
            errors[fault.__name__] = refusal(lambda: model.fit(shards=4, **BRIEF))
    (folder / "errors.json").write_text(json.dumps(errors))

    careless = Sampler(lambda key, data, start: jnp.zeros((), jnp.float32), (gathers_the_visits,), lambda *_: {})
    shards = Shards(careless, model._sampling().partition(model._structure.data, 4), jax.devices())
    run = Run(start_sharded(shards, careless, model._structure.data, 0, [{}]), 0, 1)
    loop = ShardedLoop(shards, careless, model._structure.data, run, Progress(False), np.inf)
    (folder / "careless.hlo").write_text(loop.chunk.as_text())


def four_devices(folder):
    fit_and_save(MODELS["small"](), folder / "long", seed=2, **LONG["small"])
    for name in ("whole", "summed", "truncated", "many"):
        fit_and_save(MODELS[name](), folder / name, **BRIEF)
    model = MODELS["none"]()
    fit_and_save(model, folder / "none", init=given_start(model), **BRIEF)

    prior = Independent.prior

    def with_one_more(term, scale, cache):
        return (right := prior(term, scale, cache))._replace(size=right.size + 1)

    def same_on_every_shard(shard, whole):
        return shard.masked(jnp.resize(whole, shard.number.shape))

    faults = {"counted": (Independent, "prior", with_one_more), "same_noise": (Slice, "own_part", same_on_every_shard)}
    for name, fault in faults.items():
        jax.clear_caches()
        with mock.patch.object(*fault):
            fit_and_save(model, folder / name, init=given_start(model), **BRIEF)


def two_processes(folder):
    """The first has one device, and the second two."""
    process, model = jax.process_index(), MODELS["none"]()
    folder = folder / str(process)
    folder.mkdir()
    other = scheme.build(scheme.visits(seed=process), "none")
    errors = {
        "checkpoint": refusal(lambda: model.fit(shards=2, checkpoint=folder / "checkpoint")),
        "idle": refusal(lambda: model.fit(shards=1)),
        "data": refusal(lambda: other.fit(shards=2, **BRIEF)),
        "options": refusal(lambda: model.fit(shards=2, **BRIEF | {"seed": process})),
    }
    (folder / "errors.json").write_text(json.dumps(errors))
    fit_and_save(MODELS["small"](), folder / "small", 3, **BRIEF)
    # One process's clock runs fast, so on its own it would choose shorter chunks
    clock = time.perf_counter
    with mock.patch("jaxocc.engine.loop.time", wraps=time, perf_counter=lambda: clock() * (1 + process)):
        fit_and_save(model, folder / "long", 2, seed=3, **LONG["none"])
    fit_and_save(model, folder / "late", 2, chains=1, max_minutes=60 if process else 1e-9)


def join(port, process):
    """Gloo would listen at the address of the machine's name, and JAX has no setting for that."""
    from jax._src.lib import _jax

    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, process, cluster_detection_method="deactivate", coordinator_bind_address=address
    )


if __name__ == "__main__":
    job, folder, *place = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 1 + int(place[1]) if place else 4)
    jax.config.update("jax_disable_most_optimizations", True)
    if place:
        join(*map(int, place))
    warnings.simplefilter("ignore")
    rows = partition._rows
    partition._rows = lambda owner, count, spare=0: rows(owner, count, spare + PADDING)
    globals()[job](Path(folder))
