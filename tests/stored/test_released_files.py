"""Fits of simulated data that released versions wrote. They are never regenerated: each must keep opening, whole."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import jaxocc
from jaxocc.cli.main import app
from jaxocc.studies import fitting

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
FILES = [
    pytest.param(Path(__file__).parent / "format-1" / f"{kind}.nc", id=kind)
    for kind in ("multiocc", "fastocc", "multistate")
]


@pytest.mark.parametrize("path", FILES)
def test_it_opens_with_its_draws_data_and_results(path):
    fit = jaxocc.load(path)
    xr.testing.assert_equal(fit.posterior, xr.load_dataset(path, group="posterior"))
    table = fit.true_states() if path.stem == "multistate" else fit.occupancy()
    then = pd.read_csv(path.with_suffix(".csv"))
    pd.testing.assert_frame_equal(table[then.columns].head(len(then)), then, check_dtype=False, atol=1e-6)


@pytest.mark.parametrize("path", FILES)
def test_it_predicts_and_is_checked(path):
    fit = jaxocc.load(path)
    source = fit.model._source
    rows = (source.points if path.stem == "multistate" else source._tables["visits"].frame).dropna().head(5)
    predicted = fit.predict(rows)
    assert predicted.sizes["row"] == 5 and ((predicted >= 0) & (predicted <= 1)).all() and len(fit.check()) > 1


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES)
def test_it_can_be_extended(path):
    fit = jaxocc.load(path)
    longer = fit.extend(draws=4).posterior
    # What is derived from the draws is worked out again, and another processor rounds that differently
    xr.testing.assert_allclose(longer.isel(draw=slice(-4)), fit.posterior, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("command", "tables"), [("batch", ["species", "index", "indicator"]), ("study", ["estimates", "summary"])]
)
def test_a_finished_folder_gives_its_tables_again_without_a_fit(command, tables, tmp_path, monkeypatch):
    stored = Path(__file__).parent / f"{command}-1"
    out = shutil.copytree(stored, tmp_path / "copy") / "out"
    for name in tables:
        (out / f"{name}.csv").unlink()
    monkeypatch.delattr(fitting.Runner, "run")
    monkeypatch.delattr("jaxocc.schemes.cluster.local")
    result = CliRunner().invoke(app, [command, str(out.parent / "run.toml"), "--out", str(out)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    for name in tables:
        now, then = (pd.read_csv(folder / f"{name}.csv") for folder in (out, stored / "out"))
        pd.testing.assert_frame_equal(now[then.columns], then, rtol=1e-4)
