"""Every model's compiled chunk, as a GPU would run it. No GPU is needed."""

import re
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pytest
import xarray as xr
from jax.extend.core import jaxprs_in_params

from benchmarks import kernels
from benchmarks.gpu import agreement
from jaxocc.engine import devices
from jaxocc.engine.convergence import summarise
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import SLOTS, run_chunk, start_chain
from jaxocc.multiocc.sampler import gradient
from jaxocc.multistate.sampler import sweep as multistate
from jaxocc.sampling.backend import tracing_for
from tests.engine.toy import Toy
from tests.gpu_models import MODELS
from tests.multiocc import community

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
GPU_CALLS = re.compile(r"cu(solver|blas|sparse)?_\w+|mhlo\.topk")
built = cache(lambda name: MODELS[name]())


def blank_chain(sampler, data):
    return start_chain.eval_shape(sampler, np.int64(0), np.uint32(0), data, {})


def assert_runs_on_a_gpu_alone(sampler, data):
    with tracing_for(gpu=True), precision():
        arguments, tree = jax.tree.flatten(
            ([blank_chain(sampler, data)] * 2, data, np.zeros(SLOTS, np.int32), np.int32(0))
        )
        chunk = jax.jit(lambda *leaves: jax.tree.leaves(run_chunk(sampler, *jax.tree.unflatten(tree, leaves))))
        text = jax.export.export(chunk, platforms=["cuda"])(*arguments).mlir_module()  # it refuses host callbacks
    assert "stablehlo.while" in text and not re.search(r"stablehlo\.(send|recv|infeed|outfeed)|xla_cpu_", text)
    assert "DEFAULT" not in "".join(re.findall(r"dot_general.*precision = .*", text)), "a card would round to TF32"
    foreign = [name for name in set(re.findall(r"custom_call @([\w.]+)", text)) if not GPU_CALLS.fullmatch(name)]
    assert not foreign, f"not known to run on a GPU: {foreign}"


@pytest.mark.parametrize(
    ("name", "accelerate"),
    [*((name, True) for name in MODELS), *((name, False) for name in ("multiocc", "nngp", "tiles"))],
)
def test_a_chunk_lowers_for_cuda(name, accelerate):
    assert_runs_on_a_gpu_alone(built(name)._sampling(accelerate).sampler, built(name)._sampling().data)


def test_a_large_community_lowers_for_cuda(monkeypatch):
    monkeypatch.setattr(gradient, "PIECEMEAL_UNITS", 0)
    monkeypatch.setattr(gradient, "PIECEMEAL_SITES", 0)
    model = community.model(community.community(sites=50))
    assert model._sampling().data.visits[0].unit is None
    assert_runs_on_a_gpu_alone(model._sampling(True).sampler, model._sampling().data)


def calls_the_host(key, state, data):
    return state._replace(value=jax.pure_callback(np.sin, state.value, state.value, vmap_method="sequential"))


def calls_lapack(key, state, data):
    call = jax.ffi.ffi_call("lapack_dpotrf_ffi", state.value, vmap_method="sequential")
    return state._replace(value=call(state.value))


@pytest.mark.parametrize(("block", "complaint"), [(calls_the_host, "callback|backend cpu"), (calls_lapack, "lapack")])
def test_that_check_fails_a_chunk_that_needs_the_cpu(block, complaint):
    assert_runs_on_a_gpu_alone(Toy()._sampling(True).sampler, Toy()._sampling().data)
    with pytest.raises((AssertionError, NotImplementedError, ValueError), match=complaint):
        assert_runs_on_a_gpu_alone(replace(Toy()._sampling(True).sampler, blocks=(block,)), Toy()._sampling().data)


def long_doubles(jaxpr, least):
    """The operations that make a float64 array of `least` entries or more, other than for a sum or its gradient."""
    readers = {}
    for step in jaxpr.eqns:
        for value in step.invars:
            readers.setdefault(id(value), set()).add(step.primitive.name)
    for step in jaxpr.eqns:
        for inner in (nested := list(jaxprs_in_params(step.params))):
            yield from long_doubles(inner, least)
        for value in () if nested else step.outvars:
            use = step.primitive.name, *readers.get(id(value), ())
            summed = use in (("convert_element_type", "reduce_sum"), ("broadcast_in_dim", "convert_element_type"))
            if value.aval.dtype == np.float64 and value.aval.size >= least and not summed:
                yield f"{step.primitive.name} {value.aval.shape}"


@pytest.mark.parametrize(
    ("name", "least"),
    [("multiocc", 1000), ("asor", 5000), ("summed", 1000), ("nngp", 8000), ("grid", 500), ("large grid", 400)],
)
def test_float64_stays_off_the_long_arrays(name, least):
    sampler, data = built(name)._sampling(True).sampler, built(name)._sampling().data
    sampler = replace(sampler, blocks=[each for each in sampler.blocks if not each.__name__.startswith("renew")])

    def draw(key, state, data):
        return sampler.sweep(key, state, data), sampler.record(state, data), sampler.track(state, data)

    with precision():
        traced = jax.make_jaxpr(draw)(jax.random.key(0), blank_chain(replace(sampler, blocks=()), data).state, data)
        control = jax.make_jaxpr(lambda values: jax.jit(jax.numpy.exp)(values).sum())(np.ones(least))
    assert not set(long_doubles(traced.jaxpr, least)) and list(long_doubles(control.jaxpr, least))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["multiocc", "asor", "summed", "nngp", "grid", "large grid", "tiles"])
def test_a_gpus_batch_of_chains_starts_as_they_would_alone_on_a_cpu(name, monkeypatch):
    """Rounding differs, and chains amplify that, so only the first few sweeps can agree."""
    monkeypatch.setattr(multistate, "draw_occupants_in_rounds", multistate.draw_occupants)  # which draws other numbers
    options = {"seed": 1, "chains": 2, "warmup": 2, "draws": 1, "device": "cpu"}
    alone = built(name).fit(**options)
    monkeypatch.setattr(devices, "batches_chains", lambda device: True)
    jax.clear_caches()
    with tracing_for(gpu=True):
        batched = built(name).fit(**options)
    jax.clear_caches()
    xr.testing.assert_allclose(batched.posterior, alone.posterior, rtol=0.01, atol=0.01)


def test_the_benchmark_tells_posteriors_apart_only_beyond_monte_carlo_error():
    def summary(seed, mean=0.0, sd=1.0):
        draws = np.random.default_rng(seed).normal(mean, sd, (4, 500, 2))
        return summarise(xr.Dataset({"x": (("chain", "draw", "axis"), draws)}), {"x": True}, 0.95)

    assert all(agreement(summary(0), summary(seed))[0] for seed in range(1, 9))
    assert not agreement(summary(0), summary(1, mean=[0, 0.25]))[0]
    assert not agreement(summary(0), summary(1, sd=[1.25, 1]))[0]


def test_serial_steps_are_counted_through_loops():
    def chunk(values, sweeps):
        def sweep(_, values):
            return jax.lax.fori_loop(0, 50, lambda _, each: jax.numpy.sort(each), values)

        return jax.lax.scan(lambda values, count: (jax.lax.fori_loop(0, count, sweep, values), None), values, sweeps)

    program = kernels.computations(jax.jit(chunk).lower(np.ones(9999), np.ones(7, int)).compile().as_text())
    steps = kernels.serial(kernels.sweep_of(program, 7), program)
    assert 50 <= steps.launches < 300 and steps.unknown == 0
