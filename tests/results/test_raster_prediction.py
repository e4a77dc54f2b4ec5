"""Prediction from GeoTIFFs, and the GeoTIFF that is written."""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
from pyproj import Transformer
from scipy.special import logit
from typer.testing import CliRunner

import jaxocc
from jaxocc import InputError, JaxoccWarning
from jaxocc.cli.main import app
from tests.conftest import unoptimised
from tests.results.geotiffs import BRITAIN, LEFT, TOP, cells, middles, points, visits, write
from tests.results.invented import invented

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
ROOT = Path(__file__).parents[2]
NOISE = np.random.default_rng(0).normal(size=(20, 25)).astype(np.float32)
TO_DEGREES = Transformer.from_crs(BRITAIN, "EPSG:4326", always_xy=True)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plain(surveys, formula, coefficients):
    """A fit whose logit of occupancy is just these terms."""
    species = "Pica pica" if surveys._from_records else "wren"
    bare = {"spatial": "none", "site_effect": False, "season_effect": False, "detection_season_effect": False}
    model = jaxocc.FastOcc(surveys, species, occupancy=formula, detection="1", **bare)
    return invented(model, {"occupancy_coef": np.array([coefficients] * 2, float)})


def logits(path, band=1):
    with rasterio.open(path) as raster:
        return logit(raster.read(band).astype(float))


def test_the_command_maps_a_raster_or_a_folder_on_its_own_grid(multiocc, tmp_path):
    multiocc.save("fit.nc")
    (tmp_path / "maps").mkdir()
    wet = NOISE[:4, :5].copy()
    wet[0], wet[2, 3] = -1, -1
    write("maps/wet.tif", wet, 200, (3.5, 900), "EPSG:3035", nodata=-1)
    write("maps/another.tif", NOISE)
    row, column = np.nonzero(wet != -1)
    rows = pd.DataFrame({"x": 103.5 + 200 * column, "y": 800.0 - 200 * row, "wet": wet[row, column], "season": 2003})
    expected = multiocc.predict_summary(rows)
    for source, out in (("maps/wet.tif", "one.tif"), ("maps", "all.tif")):
        assert CliRunner().invoke(app, ["predict", "fit.nc", source, "--out", out]).exit_code == 0
        with rasterio.open(out) as made, rasterio.open("maps/wet.tif") as given:
            assert (made.crs, made.transform, made.shape) == (given.crs, given.transform, given.shape)
            for species, own in expected.groupby("species"):
                image = made.read(made.descriptions.index(f"occupancy {species} 2003 upper") + 1)
                assert (np.isnan(image) == (wet == -1)).all()
                np.testing.assert_allclose(image[row, column], own["upper"], rtol=1e-5)
    pd.testing.assert_frame_equal(multiocc.predict_summary(["maps/wet.tif"]), expected, check_dtype=False)
    draws = multiocc.predict("maps")
    np.testing.assert_array_equal(draws, multiocc.predict(rows))
    assert draws["x"].to_numpy().tolist() == rows["x"].tolist()
    with pytest.raises(InputError, match="one of the rasters"):
        multiocc.predict_summary("maps", out="maps/wet.tif")


def test_constants_give_a_set_of_bands_for_each_case():
    table = visits(middles())
    table = table.assign(rain=np.random.default_rng(0).random(40).round(2)[table["site"] + 20 * (table["year"] - 2019)])
    surveys = jaxocc.Surveys(table).with_rasters(write("elev.tif", NOISE, 200))
    fit = plain(surveys, "elev + rain + I(year - 2020)", [0, 1, 2, 0.5])
    fit.predict_summary({"Elev": "elev.tif", "year": [2019, 2020], "rain": (0, 0.25)}, out="map.tif")
    with rasterio.open("map.tif") as raster:
        names = raster.descriptions
    assert len(names) == 16
    for name, more in {"2019 rain=0": -0.5, "2019 rain=0.25": 0, "2020 rain=0": 0, "2020 rain=0.25": 0.5}.items():
        np.testing.assert_allclose(
            logits("map.tif", names.index(f"occupancy {name} mean") + 1), NOISE + more, atol=1e-4
        )
    found = fit.predict_summary({"elev": "elev.tif", "rain": [0, 1]})
    assert set(found["season"]) == {2020}
    np.testing.assert_allclose(logit(found["mean"]), np.tile(NOISE.ravel(), 2) + 2 * found["rain"], atol=1e-4)
    for source, message in [
        ("elev.tif", "needs 'rain', but the rasters give only elev"),
        ({"elev": "elev.tif", "rain": 0, "seasn": 2019}, "Did you mean 'season'"),
        ({"elev": "elev.tif", "rain": 0, "season": 2019, "year": 2020}, "given twice"),
        ({"elev": "elev.tif", "rain": ["elev.tif"]}, "one GeoTIFF's path"),
        ({"elev": "elev.tif", "rain": 0, "season": None}, "one GeoTIFF's path"),
        ({"elev": "elev.tif", "rain": "rian.tif"}, "no GeoTIFF file"),
    ]:
        with pytest.raises(InputError, match=message):
            fit.predict(source)


def test_a_fit_to_records_gets_the_means_that_its_own_cells_got():
    fine = NOISE.copy()
    fine[0, :3] = np.nan
    fit = plain(cells().with_rasters(write("elev.tif", fine, 200)), "elev", [0, 1])
    means = np.nanmean(fine.reshape(4, 5, 5, 5), axis=(1, 3))
    fit.predict_summary("elev.tif", out="map.tif")
    np.testing.assert_allclose(logits("map.tif"), np.kron(means, np.ones((5, 5))) + 0 * fine, atol=1e-5)
    table = fit.predict_summary("elev.tif")
    assert table[["x", "y"]].equals(middles())
    np.testing.assert_allclose(logit(table["mean"]), means.ravel(), atol=1e-5)


def test_rasters_on_other_maps_and_grids_meet_on_the_first_ones():
    write("heat.tif", NOISE, 0.005, (-2.02, 52.66), "EPSG:4326")
    write("elev.tif", NOISE[:4, :5])
    fit = plain(cells().with_rasters(["heat.tif", "elev.tif"]), "heat + elev", [0, 1, 0.5])
    units = fit.model._analysis().chosen.units.frame.groupby("site").first()
    fitted = pd.Series((units["heat"] + 0.5 * units["elev"]).to_numpy(), list(map(tuple, fit.model._analysis().xy)))
    with pytest.warns(JaxoccWarning, match=r"elev.tif has no value at \d+ cells of heat.tif"):
        fit.predict_summary(["heat.tif", "elev.tif"], out="map.tif")
    with rasterio.open("map.tif") as made, rasterio.open("heat.tif") as given:
        assert (made.crs, made.transform, made.shape) == (given.crs, given.transform, given.shape)
        pixels = [tuple(map(int, made.index(*TO_DEGREES.transform(*centre)))) for centre in fitted.index]
    np.testing.assert_allclose([logits("map.tif")[each] for each in pixels], fitted, atol=1e-5)


def test_crs_says_where_the_fitted_sites_are():
    heat = write("heat.tif", NOISE, 0.005, (-2.02, 52.66), "EPSG:4326")
    places = middles().assign(heat=NOISE[0, :20])
    fit = plain(points(places), "heat + I(x / 1000 - 402)", [0, 1, 0.1])
    with pytest.warns(JaxoccWarning, match="does not know which map its sites are on"):
        fit.predict_summary(heat)
    fit.predict_summary(heat, out="map.tif", crs=BRITAIN)
    row, column = np.indices(NOISE.shape) + 0.5
    east = TO_DEGREES.transform(-2.02 + 0.005 * column, 52.66 - 0.005 * row, direction="INVERSE")[0]
    np.testing.assert_allclose(logits("map.tif"), NOISE + east / 10_000 - 40.2, atol=1e-4)


def test_classes_are_read_as_classes_and_an_unseen_one_is_left_blank():
    classes = 1 + np.arange(20).reshape(4, 5) % 3
    fine = np.kron(classes, np.ones((5, 5))).astype(np.uint8)
    fine[2::5, 2::5] = 9
    fit = plain(cells().with_rasters(write("land.tif", fine, 200) + "#classes"), "land", [0, 1, 2])
    fine[:5, :5] = 7
    with pytest.warns(
        JaxoccWarning, match=r"classes that no fitted site had \(7\), so there is no prediction at 1 cell"
    ):
        fit.predict_summary({"land": write("future.tif", fine, 200)}, out="map.tif")
    np.testing.assert_allclose(logits("map.tif")[2::5, 2::5].ravel(), [np.nan, *classes.ravel()[1:] - 1], atol=1e-5)


def test_an_ordinary_map_gets_no_warning_of_its_own():
    fit = plain(points().with_rasters(write("elev.tif", NOISE[:4, :5])), "elev", [0, 1])
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        fit.predict_summary("elev.tif", out="map.tif")
    assert ["not converged" in str(each.message) for each in raised] == [True]


def test_random_intercepts_come_from_a_raster_or_a_constant(fastocc):
    write("habitat.tif", NOISE[:2, :2], 50, (500, 7100))
    write("region.tif", np.array([[0, 1], [2, 1]], np.uint8), 50, (500, 7100))
    rows = pd.DataFrame({"x": [525, 575] * 2, "y": [7075, 7075, 7025, 7025], "habitat": NOISE[:2, :2].ravel()})
    for given, region in (("region.tif", [0, 1, 2, 1]), (2, 2)):
        found = fastocc.predict({"habitat": "habitat.tif", "region": given, "season": 2002})
        np.testing.assert_array_equal(found, fastocc.predict(rows.assign(region=region, season=2002)))
    with pytest.raises(InputError, match="needs 'region'.*typical=True"):
        fastocc.predict("habitat.tif")
    np.testing.assert_array_equal(fastocc.predict("habitat.tif", typical=True), fastocc.predict(rows, typical=True))


def test_multistate_takes_no_raster(multistate):
    with pytest.raises(InputError, match="Multistate takes no covariates from rasters"):
        multistate.predict(write("elev.tif", NOISE))


def test_camera_traps_know_their_map():
    surveys = points()
    surveys._cameras = {"crs": BRITAIN}
    fit = plain(surveys, "I(x / 1000 - 402)", [0, 1])
    longitude, latitude = TO_DEGREES.transform(LEFT + 1250, TOP - 700)
    found = fit.predict_summary(pd.DataFrame({"latitude": [latitude], "longitude": [longitude]}))
    assert logit(found["mean"].item()) == pytest.approx(-0.75, abs=1e-4)
    with rasterio.open(fit.predict_summary(middles(), out="map.tif")) as raster:
        assert raster.crs.to_epsg() == 27700
    with pytest.raises(InputError, match="Leave `crs` out"):
        fit.predict_summary(middles(), out="map.tif", crs=3035)


# Tries limits from nothing up to the whole file. Its rows are few, so that it is the GeoTIFF itself that fails
FULL_DISK = """
import resource, sys, warnings
from pathlib import Path
import numpy as np, pandas as pd, jaxocc
warnings.simplefilter("ignore", jaxocc.JaxoccWarning)
fit, out = jaxocc.load(sys.argv[1]), Path("map.tif")
rows = pd.DataFrame({"x": [0, 1, 2, 900], "y": [0, 1, 2, 900], "habitat": 0, "region": 0, "season": 2002})
whole, most = fit.predict_summary(rows, out=out, crs=3035).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)[1]
for limit in (0, 7, 200, 1000, *np.linspace(2000, len(whole) - 1, 6).astype(int).tolist()):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, most))
    try:
        fit.predict_summary(rows, out=out, crs=3035)
    except OSError as error:
        assert "too large" in str(error) and out.read_bytes() == whole and list(Path().iterdir()) == [out]
    else:
        sys.exit(f"no error at {limit} of {len(whole)} bytes")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_write_that_fails_is_one_error_and_keeps_the_earlier_map(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    stored = ROOT / "tests" / "stored" / "format-1"
    command = [sys.executable, "-c", FULL_DISK, stored / "fastocc.nc"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_a_saved_fit_remembers_its_sites_map_and_the_files_of_its_covariates():
    write("dem.tif", NOISE, 0.005, (-2.02, 52.66), "EPSG:4326")
    write("cover.tif", (1 + np.arange(20).reshape(4, 5) % 3).astype(np.uint8))
    surveys = points().with_rasters({"elev": "dem.tif"}, crs=BRITAIN).with_rasters({"land": "cover.tif#classes"})
    with unoptimised():
        model = jaxocc.FastOcc(surveys, "wren", occupancy="elev + land", detection="1", spatial="none")
        model.fit(1, chains=1, warmup=5, draws=8).save("fit.nc")
    fit, rows = jaxocc.load("fit.nc"), middles().assign(season=2019, **surveys._tables["sites"].frame[["elev", "land"]])
    np.testing.assert_allclose(fit.predict({"land": "cover.tif", "elev": "dem.tif", "season": 2019}), fit.predict(rows))
    command = ["predict", "fit.nc", ".", "--out", "map.csv", "--season", "2019", "--season", "2020"]
    assert CliRunner().invoke(app, command).exit_code == 0
    found = pd.read_csv("map.csv")
    assert found["season"].tolist() == [2019] * 20 + [2020] * 20
    np.testing.assert_allclose(found["mean"][:20], fit.predict_summary(rows)["mean"], rtol=1e-6)
