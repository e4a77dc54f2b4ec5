"""The loop over independent parts, on standard normals whose chains mix at very different rates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from jaxocc import SamplingError
from jaxocc.engine import devices
from jaxocc.engine.convergence import diagnose
from jaxocc.engine.parts import Parts, PartsLoop
from jaxocc.engine.sampler import Sampler
from jaxocc.fitting.sampling import Sampling
from tests.engine.toy import Toy

pytestmark = pytest.mark.filterwarnings("ignore:NOT converged")
MEMORY = np.array([0.0, 0.997, 0.0, 0.93, 0.0])


class State(NamedTuple):
    value: jax.Array
    sweeps: jax.Array


def init(key, memory, start):
    return State(jr.normal(key, memory.shape), jnp.zeros(memory.shape))


def move(key, state, memory):
    return State(memory * state.value + jnp.sqrt(1 - memory**2) * jr.normal(key, memory.shape), state.sweeps + 1)


def values(state, memory):
    return state._asdict()


def shortfall(draws, members, target):
    found = diagnose(np.moveaxis(draws["value"], 2, 0))
    return np.maximum(target / found["ess_bulk"], (found["r_hat"] - 1) / 0.01)


class Many(Toy):
    def __init__(self, memory=MEMORY):
        super().__init__()
        self._data, self._coords = memory, {"part": range(len(memory))}
        self._dims = dict.fromkeys(State._fields, ("part",))

    def _sampling(self, accelerate=True):
        parts = Parts(len(self._data), 2, 3, lambda memory, members: memory[members], shortfall)
        return Sampling(Sampler(init, (move,), values, track=values, snapshot=values), self._data, 50, parts=parts)


@pytest.fixture(scope="module")
def fit():
    return Many().fit(seed=1)


def assert_evenly_thinned(fit):
    paces, snapshots = np.array(fit._header["run"]["paces"]), fit._groups["snapshots"]
    assert (fit.posterior.sweeps.diff("draw") == paces).all()
    assert len(snapshots.draw) >= 32 and (snapshots.value == fit.posterior.value.sel(draw=snapshots.draw)).all()
    return paces


def test_each_part_runs_until_it_has_converged_and_no_longer(fit):
    paces, summary = assert_evenly_thinned(fit), fit.summary()
    assert fit.converged and paces[1] > 8 * paces[3] > 8 * paces[0] and paces[0] == 3
    assert (summary["mean"].abs() < 4 / np.sqrt(400)).all() and ((summary["sd"] - 1).abs() < 4 / np.sqrt(800)).all()
    assert np.abs(np.corrcoef(fit.posterior.value.to_numpy().reshape(-1, 5).T) - np.eye(5)).max() < 4 / np.sqrt(400)


def test_running_summaries_cover_all_of_a_parts_rounds(fit):
    running, sweeps = fit._groups["running"].sweeps, fit.posterior.sweeps
    np.testing.assert_allclose(running, [sweeps.mean(("chain", "draw")), sweeps.std(("chain", "draw"))], rtol=0.004)


def test_a_seed_fixes_the_draws_whatever_the_chunks(fit, monkeypatch):
    monkeypatch.setattr(PartsLoop, "chunk_seconds", 0.05)
    assert Many().fit(seed=1).posterior.identical(fit.posterior)


def test_extending_keeps_each_parts_pace(fit):
    longer = fit.extend(draws=16)
    assert longer.posterior.isel(draw=slice(-16)).identical(fit.posterior)
    assert (longer.posterior.sweeps.diff("draw") >= np.array(fit._header["run"]["paces"])).all()
    short, long = (Many().fit(seed=2, draws=draws) for draws in (30, 70))
    assert short.extend(draws=40).posterior.identical(long.posterior)


def test_running_out_of_time_keeps_the_finished_rounds(monkeypatch):
    monkeypatch.setattr(PartsLoop, "_late", lambda loop: setattr(loop.run, "out_of_time", late(loop)) or late(loop))

    def late(loop):
        return int(loop.run.chains[0].iteration) >= 50 + 3 * 320  # the warm-up and three rounds

    stopped = Many().fit(seed=1)
    assert not stopped.converged and "time ran out" in repr(stopped)
    assert assert_evenly_thinned(stopped)[1] == 9


@pytest.mark.slow
def test_a_batch_of_chains_and_parts_converges_too(monkeypatch):
    monkeypatch.setattr(devices, "batches_chains", lambda device: True)
    batched = Many().fit(seed=1)
    assert batched.converged and assert_evenly_thinned(batched).min() == 3


def test_a_fault_in_one_part_is_reported():
    with pytest.raises(SamplingError, match="`move`"):
        Many(np.array([0, 0, 2.0, 0, 0])).fit(seed=1)
