"""A fit split over devices and processes, against the same fit on one device."""

import json
import math
import os
import re
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import jaxocc
from jaxocc.errors import InputError
from jaxocc.occupancy.sampler.padding import padded
from jaxocc.occupancy.sampler.shards import SitePartition, deal
from tests.engine.toy import Toy
from tests.fastocc import scheme
from tests.fastocc.shard_jobs import BRIEF, LONG, MODELS, given_start
from tests.monte_carlo import assert_same_posterior

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")]
COLLECTIVE = re.compile(
    r" = (.*?) ((?:ragged-)?all-to-all|all-reduce|all-gather|reduce-scatter|collective-\w+|send|recv)(?:-start)?\("
)
built = cache(lambda name: MODELS[name]())


def run_job(job, folder, *places):
    """A process for each of `places`, all at once."""
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    logs, processes = [folder / f"{number}.log" for number in range(len(places))], []
    try:
        for place, log in zip(places, logs, strict=True):
            command = [sys.executable, "-m", "tests.fastocc.shard_jobs", job, str(folder), *map(str, place)]
            with log.open("w") as out:
                root = Path(__file__).parents[2]
                processes.append(subprocess.Popen(command, cwd=root, env=environment, stdout=out, stderr=out))
        for process, log in zip(processes, logs, strict=True):
            assert process.wait(timeout=1200) == 0, log.read_text()
    finally:
        for process in processes:
            process.kill()
    return folder


@cache
def unsharded(name):
    return built(name).fit(init=given_start(built(name)) if name == "none" else None, **BRIEF)


def assert_same_chains(fit, other):
    """The noise does not depend on the shards, so everything drawn, tuned and kept differs only by rounding."""
    for group in ("posterior", "sample_stats", "running", "snapshots", "sampler_state"):
        one, two = fit._groups[group], other._groups[group]
        assert {name: each.dtype for name, each in one.items()} == {name: each.dtype for name, each in two.items()}
        xr.testing.assert_allclose(one, two, rtol=2e-3, atol=2e-3)


def assert_identical(fit, other):
    assert fit.seed == other.seed
    for group in ("posterior", "sample_stats", "running", "snapshots", "sampler_state"):
        xr.testing.assert_identical(fit._groups[group], other._groups[group])


def collectives(path):
    """The kind and the shape of every array that the compiled program passes between devices."""
    return [
        (kind, tuple(map(int, re.findall(r"\d+", shape))))
        for results, kind in COLLECTIVE.findall(path.read_text())
        for shape in re.findall(r"\w\[([\d,]*)\]", results)
    ]


def assert_only_summaries_cross(path, model, has_start=False):
    data = model._structure.data if has_start else padded(model._structure.data)
    dense, crossing = sum(term.size for term in data.shared), collectives(path)
    dense += model._on_lattice  # the sites' sd joins them
    most = max(dense, len(model._structure.chosen.seasons))
    long = [(kind, shape) for kind, shape in crossing if max(shape, default=0) > most or math.prod(shape) > most**2]
    assert not long, f"long arrays cross: {long}"
    assert {kind for kind, _ in crossing} == {"all-reduce"} and ("all-reduce", (dense, dense)) in crossing
    return most


def test_sites_are_dealt_evenly_however_uneven_their_visits():
    visits = np.random.default_rng(0).geometric(0.02, 1003) - 1
    owner = deal(visits, 4)
    assert np.ptp(np.bincount(owner)) == 1 and np.ptp(np.bincount(owner, visits)) <= visits.max()


def test_a_shards_indices_lead_to_the_same_sites_and_padding_has_no_detection():
    whole, seen = built("whole")._structure.data, []
    partition = SitePartition(whole, 4)
    for shard in range(4):
        data = jax.tree.map(lambda leaf: getattr(leaf, "values", leaf), partition.data(shard))
        real, visits = data.likelihood.real, partition.visits.members[shard]
        site = data.unit_site[data.likelihood.visit_unit]
        assert np.array_equal(data.shard.number[site][real], whole.unit_site[whole.likelihood.visit_unit][visits])
        assert data.shard.real[data.unit_site].all()
        assert (
            not data.likelihood.seen[~real].any() and not data.likelihood.found[data.likelihood.visit_unit[~real]].any()
        )
        seen += list(visits)
    assert sorted(seen) == list(range(len(whole.likelihood.visit_unit)))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("none", {"shards": 29}, r"needs 29 devices, but JAX sees .*JAX_NUM_CPU_DEVICES=29.*jax.distributed"),
        ("none", {"shards": 31}, "more than the 30 visited sites"),
        ("none", {"shards": 0}, "`shards` cannot be 0"),
        ("none", {"shards": 2, "method": "nuts"}, 'Only method="gibbs" can be sharded'),
        ("none", {"shards": 2, "accelerate": False}, "accelerate=False cannot be sharded"),
        ("nngp", {"shards": 2}, "'nngp' cannot be sharded: each site leans on its neighbours"),
    ],
)
def test_what_cannot_be_sharded_is_refused(method, options, message):
    with pytest.raises(InputError, match=message):
        scheme.build(scheme.visits(), method).fit(device="cpu", **options)


def test_another_model_is_refused():
    with pytest.raises(InputError, match="Only Occupancy and FastOcc can be sharded, not Toy"):
        Toy().fit(shards=2)


@pytest.mark.slow
def test_four_devices_run_the_unsharded_chains_and_exchange_only_summaries(tmp_path):
    """One test, so that the programs are compiled once however the tests are dealt to workers."""
    run_job("quick", tmp_path, ())
    model, fit = built("large"), jaxocc.load(tmp_path / "large.nc")
    assert_same_chains(fit, unsharded("large"))
    assert_identical(jaxocc.load(tmp_path / "resumed.nc"), fit)

    visits = len(model._structure.data.likelihood.visit_unit)
    assert assert_only_summaries_cross(tmp_path / "large.hlo", model) ** 2 < len(model._structure.chosen.sites) / 4
    lengths = {int(size) for size in re.findall(r"(?<=[\[,])\d+(?=[\],])", (tmp_path / "large.hlo").read_text())}
    assert SitePartition(model._structure.data, 4).visits.length <= max(lengths) < visits
    with pytest.raises(AssertionError, match="long arrays cross.*all-gather"):
        assert_only_summaries_cross(tmp_path / "careless.hlo", model)

    errors = json.loads((tmp_path / "errors.json").read_text())
    assert re.match("SamplingError: By iteration 1, the shards' copies .* differ", errors["one_bit_out"])
    assert re.match("SamplingError: The block `renew_fisher` gave a value that", errors["one_site_not_finite"])


@pytest.fixture(scope="module")
def four_devices(tmp_path_factory):
    return run_job("four_devices", tmp_path_factory.mktemp("four_devices"), ())


@pytest.fixture(scope="module")
def two_processes(tmp_path_factory):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    return run_job("two_processes", tmp_path_factory.mktemp("two_processes"), (port, 0), (port, 1))


def reference_draws(name):
    return joined(built(name).fit(seed=4, **LONG[name] | {"chains": 4}))


def joined(fit):
    return np.concatenate([each.to_numpy().reshape(*each.shape[:2], -1) for each in fit.posterior.values()], axis=2)


@pytest.mark.slow
def test_four_devices_give_the_unsharded_posterior(four_devices):
    assert_same_posterior(joined(jaxocc.load(four_devices / "long.nc")), reference_draws("small"))
    assert_only_summaries_cross(four_devices / "long.hlo", built("small"))


@pytest.mark.slow
def test_a_saved_sharded_fit_predicts_and_extends_on_one_device(four_devices):
    fit, table = jaxocc.load(four_devices / "whole.nc"), scheme.visits().head(20)
    xr.testing.assert_allclose(fit.predict(table), unsharded("whole").predict(table), atol=1e-3)
    assert_same_chains(fit.extend(draws=1), unsharded("whole").extend(draws=1))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["whole", "summed", "truncated", "none", "many"])
def test_other_terms_and_fields_follow_the_unsharded_chains(four_devices, name):
    assert_same_chains(jaxocc.load(four_devices / f"{name}.nc"), unsharded(name))
    assert_only_summaries_cross(four_devices / f"{name}.hlo", built(name), has_start=name == "none")


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["counted", "same_noise"])
def test_one_padding_site_in_a_prior_or_the_same_noise_on_every_shard_is_caught(four_devices, fault):
    with pytest.raises(AssertionError, match="not close"):
        assert_same_chains(jaxocc.load(four_devices / f"{fault}.nc"), unsharded("none"))


@pytest.mark.slow
def test_two_processes_give_the_unsharded_posterior(two_processes):
    first, second = (jaxocc.load(two_processes / process / "long.nc") for process in "01")
    assert_identical(first, second)
    assert_same_posterior(joined(first), reference_draws("none"))
    assert_same_chains(jaxocc.load(two_processes / "1" / "small.nc"), unsharded("small"))
    assert_only_summaries_cross(two_processes / "1" / "small.hlo", built("small"))


@pytest.mark.slow
def test_processes_share_a_chosen_seed_and_stop_when_either_is_out_of_time(two_processes):
    first, second = (jaxocc.load(two_processes / process / "late.nc") for process in "01")
    assert_identical(first, second)
    assert first._header == second._header and second._header["run"]["out_of_time"]


@pytest.mark.slow
@pytest.mark.parametrize("process", "01")
def test_every_process_refuses_what_they_cannot_do_together(two_processes, process):
    errors = json.loads((two_processes / process / "errors.json").read_text())
    assert "cannot keep a checkpoint" in errors["checkpoint"] and "with no shard. Set shards=3" in errors["idle"]
    assert "differ in their data or model" in errors["data"] and "differ in the options" in errors["options"]
