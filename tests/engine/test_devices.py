"""Choosing a device, and the batch of chains that a GPU runs, tried on the CPU."""

from contextlib import nullcontext
from types import SimpleNamespace

import jax
import pytest
import xarray as xr

from jaxocc import InputError, SamplingError
from jaxocc.engine import devices, memory
from tests.engine.toy import Toy

pytestmark = pytest.mark.filterwarnings("ignore:NOT converged")
GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 8e9})


def machine(monkeypatch, gpus):
    monkeypatch.setattr(devices, "_present", lambda kind: gpus if kind == "gpu" else jax.devices("cpu"))


def test_a_gpu_is_taken_when_there_is_one_unless_the_cpu_is_asked_for(monkeypatch):
    machine(monkeypatch, [GPU])
    assert devices.choose_device("auto") is GPU and devices.batches_chains(GPU)
    with jax.default_device(jax.devices("cpu")[0]):
        assert devices.choose_device("auto").platform == "cpu" and devices.choose_device("gpu") is GPU
    fit = Toy().fit(seed=1, draws=10, device="cpu").extend(5, device="cpu")
    assert fit.device == "cpu" and "on a CPU" in repr(fit)


def test_auto_takes_a_gpu_only_for_work_that_gains_and_fits(monkeypatch):
    machine(monkeypatch, [GPU])
    monkeypatch.setattr(memory, "cores", lambda: 4)

    def chosen(sweep, asked="auto", chains=4):
        return memory.Footprint(0, sweep // 6, 0, sweep, 0, 0).device(asked, chains).platform

    small, large, vast = devices.WORTH_A_GPU // 2, devices.WORTH_A_GPU * 2, 10**10
    assert [chosen(sweep) for sweep in (small, large, vast)] == ["cpu", "gpu", "cpu"]
    assert chosen(small, chains=16) == chosen(small, "gpu") == "gpu" and chosen(large, "cpu") == "cpu"
    with pytest.raises(InputError, match=r"GB of the GPU's memory, and JAX may use 8.0 GB. Use fewer `chains`"):
        chosen(vast, "gpu")
    assert Toy().fit(seed=1, draws=10).extend(5).device == "cpu"


@pytest.mark.parametrize(
    ("device", "message", "raised"),
    [
        (GPU, "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 128.00GiB.", InputError),
        (GPU, "INTERNAL: something else", jax.errors.JaxRuntimeError),
        (jax.devices("cpu")[0], "RESOURCE_EXHAUSTED: Out of memory", jax.errors.JaxRuntimeError),
    ],
)
def test_a_gpu_that_runs_out_of_memory_says_what_to_do(monkeypatch, device, message, raised):
    monkeypatch.setattr(jax, "default_device", nullcontext)
    with pytest.raises(raised, match="chains" if raised is InputError else message), devices.running_on(device):
        raise jax.errors.JaxRuntimeError(message)


def test_an_absent_gpu_says_how_to_install_one(monkeypatch):
    machine(monkeypatch, [])
    with pytest.raises(InputError, match=r"no GPU.*driver.*\.\[cuda\]"):
        Toy().fit(device="gpu")
    with pytest.raises(InputError, match="Did you mean 'gpu'"):
        Toy().fit(device="GPU")


def test_a_batch_of_chains_draws_what_they_would_alone(monkeypatch):
    alone = Toy(0.9).fit(seed=3, chains=4, thin=2)
    monkeypatch.setattr(devices, "batches_chains", lambda device: True)
    batched = Toy(0.9).fit(seed=3, chains=4, thin=2)
    for name in ("posterior", "running", "snapshots", "sampler_state"):
        xr.testing.assert_allclose(batched._groups[name], alone._groups[name])
    with pytest.raises(SamplingError, match=r"`count`.*iteration 61"):
        Toy(breaks_at=60).fit(seed=1)


def test_a_gpu_runs_many_short_chains_unless_told_otherwise_and_a_cpu_resumes_them(monkeypatch, tmp_path):
    few = Toy(0.5).fit(seed=3).posterior
    with monkeypatch.context() as gpu:
        gpu.setattr(devices, "batches_chains", lambda device: True)
        assert [memory.Footprint(0, 0, 0, work, 0, 0).copies(GPU, 4) for work in (10**6, 6 * 10**7, 10**9)] == [4, 2, 1]
        many = Toy(0.5).fit(seed=3, checkpoint=tmp_path / "run")
        assert Toy().fit(seed=3, draws=10).posterior.sizes["chain"] == 4
    with pytest.raises(InputError, match="began on a GPU, with 16 chains"):
        Toy(0.5).fit(seed=3, chains=4, checkpoint=tmp_path / "run")
    assert many.converged and many.posterior.sizes["chain"] == 16
    assert many.posterior.sizes["draw"] <= few.sizes["draw"]
    xr.testing.assert_equal(Toy(0.5).fit(seed=3, checkpoint=tmp_path / "run").posterior, many.posterior)
