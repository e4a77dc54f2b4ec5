"""The loop, on a toy model whose posterior is a standard normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

from jaxocc import InputError, JaxoccWarning, SamplingError
from jaxocc.engine import loop, progress
from jaxocc.engine.convergence import shortfalls
from tests.engine.toy import TRACES, Toy

pytestmark = pytest.mark.filterwarnings("ignore:NOT converged")


def test_warmup_adapts_and_is_discarded_and_thinning_skips_sweeps():
    posterior = Toy().fit(seed=1, warmup=37, draws=100, thin=3, chains=2).posterior
    assert (posterior.sweeps == 37 + 3 * (posterior.draw + 1)).all()
    assert (posterior.adapted == 37).all()
    assert dict(posterior.sizes) == {"chain": 2, "draw": 100, "axis": 2}


def test_a_seed_fixes_the_draws_whatever_the_chunks(monkeypatch):
    first = Toy(0.9).fit(seed=3)
    monkeypatch.setattr(loop.Loop, "chunk_seconds", 0)
    again = Toy(0.9).fit(seed=3)
    assert first.posterior.identical(again.posterior)
    assert first._groups["snapshots"].identical(again._groups["snapshots"])
    assert not np.isin(Toy(0.9).fit(seed=4, draws=10).posterior.value, first.posterior.value).any()


def test_a_chosen_seed_is_kept():
    fit = Toy().fit(draws=10)
    assert fit.posterior.identical(Toy().fit(seed=fit.seed, draws=10).posterior)


def test_it_runs_until_converged():
    fit = Toy(0.9).fit(seed=1, target_ess=1000)
    summary = fit.summary()
    assert fit.converged and fit.posterior.sizes["draw"] > loop.FIRST_CHECK
    assert (summary.ess_bulk >= 1000).all() and (summary.r_hat <= 1.01).all()
    assert (summary["mean"].abs() < 4 / np.sqrt(1000)).all()


def test_a_long_run_thins_itself(monkeypatch):
    monkeypatch.setattr(loop, "MOST_DRAWS", 300)
    fit = Toy(0.97).fit(seed=1)
    thin = fit._header["run"]["thin"]
    assert fit.converged and thin > 1 and (fit.posterior.sweeps.diff("draw") == thin).all()
    snapshots = fit._groups["snapshots"]
    assert (snapshots.value == fit.posterior.value.sel(draw=snapshots.draw)).all()


def test_a_run_that_fills_its_memory_keeps_enough_draws_to_stop(monkeypatch):
    monkeypatch.setattr(loop, "MOST_BYTES", 1000)
    fit = Toy(0.9).fit(seed=1, max_minutes=1)
    assert fit.converged and fit._header["run"]["thin"] > 1 and 300 <= fit.posterior.sizes["draw"] <= 700


@pytest.mark.parametrize(
    ("entries", "shift", "converged"),
    [(0, 0, True), (1, 0.6, False), (400, 0.3, False)],
    ids=["sound", "stuck", "apart"],
)
def test_thousands_of_r_hats_spare_chance_and_not_a_chain_that_differs(entries, shift, converged):
    draws = np.random.default_rng(0).normal(size=(4, 200, 8000))
    draws[0, :, :entries] += shift
    table = shortfalls(xr.Dataset({"x": (("chain", "draw", "entry"), draws)}), {"x": True}, 300)
    assert table["r_hat"].max() > 1.01 and (table["factor"].max() <= 1) == converged


def test_running_summaries_and_snapshots_agree_with_the_draws():
    fit = Toy().fit(seed=1, draws=300)
    running, snapshots, value = fit._groups["running"].value, fit._groups["snapshots"], fit.posterior.value
    np.testing.assert_allclose(running, [value.mean(("chain", "draw")), value.std(("chain", "draw"))])
    assert list(snapshots.draw) == list(range(7, 300, 8))
    assert (snapshots.value == value.sel(draw=snapshots.draw)).all()


def test_extending_equals_one_longer_run():
    short, long = (Toy().fit(seed=2, draws=draws) for draws in (70, 200))
    extended = short.extend(draws=130)
    assert short.posterior.sizes["draw"] == 70
    for name in ("posterior", "running", "snapshots"):
        assert extended._groups[name].identical(long._groups[name])


def test_extending_a_state_from_another_sampler_warms_up_again():
    fit = Toy().fit(seed=2, draws=70)
    fit._groups["sampler_state"] = fit._groups["sampler_state"].drop_vars("state.adapted")
    with pytest.warns(JaxoccWarning, match="different sampler"):
        extended = fit.extend(draws=30)
    assert extended.posterior.isel(draw=slice(70)).identical(fit.posterior)
    np.testing.assert_allclose(extended._groups["running"].value[0], extended.posterior.value.mean(("chain", "draw")))


def test_chains_start_apart_or_where_they_are_told():
    frozen = {"warmup": 0, "draws": 1, "seed": 1}
    assert Toy(1.0).fit(**frozen).posterior.value.std("chain").min() > 1
    told = Toy(1.0).fit(**frozen, init=[{"value": 1}, {"value": [2, 3]}]).posterior.value
    assert told.to_numpy().tolist() == [[[1, 1]], [[2, 3]]]


def test_running_out_of_time_gives_a_fit_that_says_so():
    with pytest.warns(JaxoccWarning, match=r"time ran out.*value\[a\].*max_minutes"):
        fit = Toy().fit(seed=1, max_minutes=1e-9)
    assert not fit.converged and fit.posterior.sizes["draw"] >= loop.FEWEST_DRAWS
    assert "unfinished warm-up" in repr(fit)
    for name in ("posterior", "running", "snapshots"):
        assert fit.extend()._groups[name].identical(Toy().fit(seed=1)._groups[name])


def test_a_non_finite_value_names_its_block():
    with pytest.raises(SamplingError, match=r"`count`.*iteration 61"):
        Toy(breaks_at=60).fit(seed=1)
    with pytest.raises(SamplingError, match="`move`"):
        Toy(memory=2).fit(seed=1)


def test_new_data_and_lengths_trace_nothing():
    Toy().fit(seed=1, draws=10)
    before = len(TRACES)
    Toy(0.3).fit(seed=2, draws=200, warmup=7, thin=2, chains=3).extend(5)
    assert before > 0 and len(TRACES) == before


def test_global_jax_settings_are_left_alone():
    before = dict(jax.config.values)
    Toy().fit(seed=1, draws=10)
    assert dict(jax.config.values) == before and jnp.ones(1).dtype == jnp.float32


def test_progress_is_logged_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LOG_SECONDS", 0)
    Toy().fit(seed=1, draws=300, progress=True)
    log = capsys.readouterr().err
    assert "Warming up" in log and "of 350 sweeps, about" in log


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drawz": 3}, "Did you mean 'draws'"),
        ({"draws": 0}, "greater than 0"),
        ({"seed": "x"}, "`seed` cannot be 'x'"),
        ({"method": "gibs"}, "Did you mean 'gibbs'"),
        ({"init": {"valu": 1}}, "Did you mean 'value'"),
        ({"init": {"value": [1, 2, 3]}}, r"shape \(2,\)"),
        ({"init": [{}], "chains": 2}, "one for each chain"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        Toy().fit(**options)
