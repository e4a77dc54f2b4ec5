"""Stored runs of simulated data, which are never regenerated: in `runs-1`, one of each sampler from release 93a4ccf;
in `runs-2`, one of `Occupancy` with every term; in `runs-3`, its other likelihoods; in `runs-4`, `Trend` and
`Community`; in `runs-5`, Multistate with formulas; and in `runs-6`, a padded model and Laplace approximations.

Each folder has a config and its data; the finished run, in `out`; the same run's checkpoint, half way
through its draws; and in `expected.npz`, what that release then gave at `rows.csv`: fitted sites, new sites within and
beyond them, and a new season.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxocc
from jaxocc.fitting.config import read_config
from jaxocc.occupancy.sampler import sweep
from jaxocc.occupancy.sampler.lattice import sweep as lattice
from jaxocc.spatial import kernels, knots, neighbors, nngp

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
RUNS = {folder.name: folder for folder in Path(__file__).parent.glob("runs-*/*")}
NAMES = ["multiocc", "multistate", "asor", "nngp", "sparse"]
TERMS = pytest.param("terms", marks=pytest.mark.slow)  # its sweep is slow to compile
LATER = ["dynamic", "abundance", "trend", "community", "pooled", "neighbors", "padded", "laplace", "laplace_community"]
HELD = 8  # draws a chain in each checkpoint


def predictions(fit, name):
    """Each as (now, then)."""
    rows, expected = RUNS[name] / "rows.csv", np.load(RUNS[name] / "expected.npz")
    wanted = [what for what in expected if what not in ("waic", "log_density")]
    return {
        what: (fit.predict(rows, typical=True) if what == "typical" else fit.predict(rows, what), expected[what])
        for what in wanted
    }


def reverse_the_knots(monkeypatch):
    for module in (knots, nngp):
        monkeypatch.setattr(module, "coarse_to_fine", lambda points: kernels.coarse_to_fine(points)[::-1])


@pytest.mark.parametrize("name", [*NAMES, "terms", *LATER])
def test_a_fit_predicts_and_scores_as_it_did(name):
    fit, expected = jaxocc.load(RUNS[name] / "out/fit.nc"), np.load(RUNS[name] / "expected.npz")
    for what, (now, then) in predictions(fit, name).items():
        np.testing.assert_allclose(now, then, atol=2e-5, err_msg=what)
    np.testing.assert_allclose(fit.waic().elpd, expected["waic"], rtol=1e-5)
    densities = [fit.model.log_density(fit.params(chain, draw)) for chain in (0, 1) for draw in (0, -1)]
    np.testing.assert_allclose(densities, expected["log_density"], atol=0.02)


@pytest.mark.parametrize("name", ["asor", "nngp", "sparse"])
def test_knots_in_another_order_would_be_caught(name, monkeypatch):
    reverse_the_knots(monkeypatch)
    now, then = predictions(jaxocc.load(RUNS[name] / "out/fit.nc"), name)["occupancy"]
    assert np.abs(now - then).max() > 0.05


@pytest.mark.integration
@pytest.mark.parametrize("name", [*NAMES, TERMS, *(pytest.param(each, marks=pytest.mark.slow) for each in LATER)])
def test_a_checkpoint_and_a_fit_carry_on(name, tmp_path, monkeypatch, quick_compiles):
    if RUNS[name].parent.name < "runs-6":  # their sweep had no stretch, which would change the next draw
        monkeypatch.setattr(sweep, "SAMPLER", replace(sweep.SAMPLER, blocks=sweep.SAMPLER.blocks[:-1]))
    then, (model, options) = jaxocc.load(RUNS[name] / "out/fit.nc"), read_config(RUNS[name] / "run.toml")
    resumed = model.fit(**options, checkpoint=shutil.copy(RUNS[name] / "checkpoint.zip", tmp_path))
    assert resumed.posterior.sizes == then.posterior.sizes
    xr.testing.assert_allclose(*(fit.posterior.isel(draw=slice(HELD)) for fit in (resumed, then)), rtol=1e-9)
    # Another processor's rounding grows from sweep to sweep, so only the next draw is sure to be the same
    now, expected = (fit.posterior.isel(draw=HELD) for fit in (resumed, then))
    if name in ("nngp", "padded"):  # their move of site_sd was another, which does not touch detection's coefficients
        now, expected = now["detection_coef"], expected["detection_coef"]
    xr.testing.assert_allclose(now, expected, rtol=0.01, atol=0.01)

    with pytest.warns(jaxocc.JaxoccWarning) as raised:
        longer = then.extend(draws=2)
    assert not [each for each in raised if "different sampler" in str(each.message)]
    xr.testing.assert_allclose(longer.posterior.isel(draw=slice(-2)), then.posterior, rtol=1e-9)


@pytest.mark.integration
@pytest.mark.parametrize("name", ["multiocc", "asor", "nngp", "sparse", TERMS])
def test_a_new_fit_and_checkpoint_keep_what_a_later_release_might_derive_otherwise(
    name, tmp_path, monkeypatch, quick_compiles
):
    def run(checkpoint):
        model, options = read_config(RUNS[name] / "run.toml")
        return model.fit(**options, checkpoint=checkpoint)

    fit = run(shutil.copy(RUNS[name] / "checkpoint.zip", tmp_path))
    fit.save(tmp_path / "fit.nc")
    longer, predicted = fit.extend(draws=2), predictions(fit, name)

    reverse_the_knots(monkeypatch)
    monkeypatch.setattr(knots, "NUDGE", np.array([0.4, 0.4]))
    monkeypatch.setattr(nngp, "nearest_predecessors", lambda points, count: np.full((len(points), count), -1))
    monkeypatch.setattr(lattice, "suits", lambda data: name != "sparse")
    monkeypatch.setattr(neighbors, "nearest", lambda xy, count: neighbors.within(xy, 400))
    for later in (jaxocc.load(tmp_path / "fit.nc"), run(tmp_path / "checkpoint.zip")):
        for what, (now, _) in predictions(later, name).items():
            np.testing.assert_array_equal(now, predicted[what][0], err_msg=what)
        xr.testing.assert_equal(later.extend(draws=2).posterior, longer.posterior)
