import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxocc
from jaxocc import compat
from jaxocc.compat import GibbsSampler, MakeBasis, multioccbuild
from jaxocc.errors import InputError, JaxoccWarning

pytestmark = [pytest.mark.usefixtures("quick_compiles"), pytest.mark.filterwarnings("ignore::UserWarning")]
NAMES = {"species": ["wren", "Coal.tit"], "detection": ["wind"], "occupancy": ["tree cover", "elev"]}
ALL = ["alpha", "beta", "gamma", "rho", "sigma", "psi", "z", "p", "loglik"]
RUN = {"M_iter": 70, "M_burn": 10, "M_thin": 2, "q": 3, "seed": 1}


def tables():
    """Shuffled, and with sites whose order in R (S1, S10, S11, ...) is not jaxocc's. S7 has no visit in season 2."""
    rng = np.random.default_rng(0)
    coords = pd.DataFrame({"site": [f"S{n + 1}" for n in range(24)], "x": rng.random(24), "y": rng.random(24)})
    occupancy = coords[["site"]].merge(pd.DataFrame({"season": [1, 2, 3]}), how="cross")
    occupancy = occupancy.assign(elev=rng.normal(5, 2, 72), **{"tree cover": rng.normal(size=72)})
    detection = occupancy[["site", "season"]].merge(pd.DataFrame({"survey": [1, 2]}), how="cross")
    detection = detection.assign(wind=rng.normal(3, 1, 144), elev=0.0)
    for name in NAMES["species"]:
        detection[name] = np.repeat(rng.random(72) < 0.6, 2) * (rng.random(144) < 0.6).astype(float)
    detection.loc[0, "wind"] = np.nan
    detection = detection.query("not (site == 'S7' and season == 2)")
    occupancy = occupancy.query("not (site == 'S3' and season == 3)")
    return [each.sample(frac=1, random_state=1) for each in (detection, occupancy, coords)]


@pytest.fixture
def built():
    return multioccbuild(*tables(), NAMES, 0.35)


@pytest.fixture(scope="module")
def out(quick_compiles):
    return GibbsSampler(multioccbuild(*tables(), NAMES, 0.35), **RUN, WAIC=True, param2keep=ALL)


def test_the_namespace_has_five_names():
    assert [name for name in dir(compat) if name[0] != "_"] == compat.__all__
    assert len(compat.__all__) == 5


def test_model_input_is_in_rs_order(built):
    detection, occupancy, coords = tables()
    units = occupancy.merge(coords).sort_values(["season", "site"], ignore_index=True)
    assert built.occupancy_info["site"].tolist()[:3] == ["S1", "S10", "S11"]
    assert built.occupancy_info["siteID"].tolist()[:3] == [1, 2, 3]
    keys = ["site", "season", "x", "y"]
    assert_array_equal(built["occupancy.info"][keys], units[keys])
    assert_array_equal(built.X, units.assign(one=1)[["one", "tree cover", "elev"]])
    visits = units[["site", "season"]].merge(detection, how="left").fillna({"survey": 1})
    visits = visits.sort_values(["season", "site", "survey"])
    assert_array_equal(built.detection_info[["site", "season", "survey"]], visits[["site", "season", "survey"]])
    assert_array_equal(built.W, visits.assign(one=1)[["one", "wind"]])
    assert_array_equal(built.y, visits[NAMES["species"]].mask(visits["wind"].isna(), axis=0))
    assert_array_equal(built.detection_info["observations"], visits["wind"].notna())
    apart = np.hypot(*(np.subtract.outer(*[units[axis].to_numpy()] * 2) for axis in "xy"))
    together = np.equal.outer(*[units["season"].to_numpy()] * 2)
    assert_array_equal(built.A.toarray(), (apart > 0) & (apart <= 0.35) & together)
    assert_array_equal(pickle.loads(pickle.dumps(built))._layout.unit, built._layout.unit)


def test_dropped_rows_are_reported():
    detection, occupancy, coords = tables()
    occupancy.loc[(occupancy["site"] == "S9") & (occupancy["season"] == 1), "elev"] = np.nan
    detection.loc[10, "wren"] = np.nan
    with pytest.warns(JaxoccWarning) as caught:
        built = multioccbuild(detection, occupancy, coords, NAMES, 0.35)
    said = " ".join(str(each.message) for each in caught)
    for part in ("2 visits: the occupancy table lacks", "1 site-season: no value", "1 visit: no value", "some species"):
        assert part in said
    assert built.left_out.query("what == 'visit'")["count"].sum() == 5
    assert (len(built.X), built.detection_info["observations"].sum()) == (70, len(detection) - 5)


def test_factors_keep_their_order_and_covariates_are_optional():
    detection, occupancy, coords = tables()
    levels = [f"S{n}" for n in range(24, 0, -1)]
    occupancy["site"] = pd.Categorical(occupancy["site"], levels)
    built = multioccbuild(detection, occupancy, coords, {"species": "wren", "detection": None}, 0.35)
    assert built.occupancy_info["site"].tolist()[:24] == levels
    assert (built.X.shape, built.W.shape[1], MakeBasis(2, built).K.shape) == ((71, 1), 1, (71, 6))


def test_the_basis_is_morans(built):
    KtQK, K = MakeBasis(3, **{"model.input": built})
    for place, season in enumerate([1, 2, 3]):
        rows = (built.occupancy_info["season"] == season).to_numpy()
        X, A, block = built.X[rows], built.A.toarray()[np.ix_(rows, rows)], K[:, 3 * place : 3 * place + 3]
        away = np.eye(len(X)) - X @ np.linalg.pinv(X)
        top = np.linalg.eigh(away @ A @ away)[1][:, -3:]
        assert_allclose(block[rows] @ block[rows].T, top @ top.T, atol=1e-7)
        assert not block[~rows].any()
        assert_allclose(KtQK[..., place], block[rows].T @ (np.diag(A.sum(axis=1)) - A) @ block[rows], atol=1e-9)


def test_parameters_have_rs_names_and_order(out):
    posterior, samples = out.fit.posterior.isel(chain=0), out.samples
    assert list(out)[:-1] == "samples run.time WAIC occupancy.info detection.info X W y basis.K".split()  # noqa: SIM905
    assert list(samples) == ALL
    assert (len(samples.alpha), out.fit._header["run"]["warmup"], out.fit._header["run"]["thin"]) == (30, 10, 2)
    assert samples.alpha.columns.tolist()[:4] == ["wren Int", "wren tree cover", "wren elev", "Coal.tit Int"]
    coal = posterior.sel(species="Coal.tit")
    assert_array_equal(samples.alpha["Coal.tit elev"], coal["occupancy_coef"].sel(occupancy_term="elev"))
    assert_array_equal(samples.beta["Coal.tit wind"], coal["detection_coef"].sel(detection_term="wind"))
    assert_array_equal(samples.gamma["Coal.tit gamma 1 season 2"], coal["basis_coef"].sel(season=2, basis=0))
    assert_array_equal(samples.rho["Coal.tit rho"], coal["season_corr"])
    assert samples.sigma.columns[1] == "Coal.tit x wren Covariance"
    assert_allclose(samples.sigma.iloc[:, 1], coal["species_cov"].sel(other_species="wren"), rtol=1e-6)


def test_psi_and_p_are_the_models(out):
    psi, p = (out.samples[name].to_numpy().reshape(30, 2, -1) for name in ("psi", "p"))
    alpha, gamma = (out.samples[name].to_numpy().reshape(30, 2, -1) for name in ("alpha", "gamma"))
    assert_allclose(psi, norm.cdf(alpha @ out.X.T + gamma @ out.basis_K.T), atol=1e-9)
    own = out.fit.occupancy()
    names = [f"{row.species} site {row.site} season {row.season} psi" for row in own.itertuples()]
    assert_allclose(out.samples.psi.mean()[names], own["mean"], atol=1e-5)
    visit = tables()[0].query("site == 'S2' and season == 3 and survey == 2")
    predicted = out.fit.predict(visit, "detection").sel(species="Coal.tit").squeeze()
    assert_allclose(out.samples.p["Coal.tit site S2 season 3 survey 2 p"], predicted, atol=1e-5)
    assert_array_equal(np.isnan(p[0, 0]), np.isnan(out.W[:, 1]))


def test_z_loglik_and_waic_follow_from_psi_and_p(out):
    psi, z, p, loglik = (out.samples[name].to_numpy().reshape(30, 2, -1) for name in ("psi", "z", "p", "loglik"))
    keys, y = ["site", "season"], out.y.to_numpy().T
    owner = out.detection_info.merge(out.occupancy_info[keys].reset_index(), on=keys)["index"].to_numpy()
    seen = psi[..., owner] * p
    assert_allclose(loglik, np.where(np.isnan(y), 0, np.log(np.where(y == 1, seen, 1 - seen))), atol=1e-6)
    each = np.where(np.isnan(y), 1, np.where(y == 1, p, 1 - p))
    present = psi * np.stack([each[..., owner == unit].prod(axis=-1) for unit in range(71)], axis=-1)
    found = np.stack([(y[:, owner == unit] == 1).any(axis=-1) for unit in range(71)], axis=-1)
    likelihood = present + (1 - psi) * ~found
    chance = (present / likelihood)[:, ~found]
    assert z[:, found].all()
    for part in (chance < 0.3, chance >= 0.3):
        assert abs((z[:, ~found] - chance)[part].sum()) < 4 * np.sqrt((chance * (1 - chance))[part].sum())

    def waic(values):
        return -2 * (np.log(values.mean(axis=0)) - np.log(values).var(axis=0, ddof=1)).sum(axis=-1)

    assert_allclose(out.WAIC[NAMES["species"]], waic(likelihood), rtol=1e-6)
    assert_allclose(waic(likelihood.prod(axis=1)), out.fit.waic().deviance, rtol=1e-4)


def test_saving_changes_no_draw_and_overwrites_nothing(out, built, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dotted = {name.replace("_", "."): value for name, value in RUN.items()}
    saved = GibbsSampler(built, **dotted, sv=True, every=25, param2keep="alpha")
    assert list(saved.samples) == ["alpha"]
    assert_array_equal(saved.samples.alpha, out.samples.alpha)
    assert jaxocc.load("MCMCoutput.nc").posterior.equals(out.fit.posterior)
    with pytest.raises(InputError, match="would overwrite"):
        GibbsSampler(built, **RUN, sv=True)


def test_the_defaults_are_rs(built):
    with pytest.warns(JaxoccWarning, match="`every` has no effect"):
        out = GibbsSampler(21, model_input=built, every=5)
    assert list(out.samples) == ALL[:6]
    assert (len(out.samples.psi), out.fit.posterior.sizes["basis"], "WAIC" in out) == (11, 3, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"M.iter": 5}, "`M_iter` is given twice"),
        ({"M_burn": 70}, "too few draws"),
        ({"M_thin": 0}, "`M_thin` cannot be 0"),
        ({"param2keep": ["Sigma"]}, "Did you mean 'sigma'"),
        ({"M_iter": 10**8}, "Raise M_thin"),
        ({"burn": 3}, "Did you mean 'M_burn'"),
        ({"model_input": {"X": 1}}, "what multioccbuild returned"),
    ],
)
def test_bad_arguments_are_refused(built, options, message):
    with pytest.raises(InputError, match=message):
        GibbsSampler(**{**RUN, "model_input": built, **options})


@pytest.mark.parametrize("name", ["X", "y", "A", "DataNames"])
def test_an_edited_model_input_is_refused(built, name):
    if name == "X":
        built.X[0, 1] += 1
    elif name == "y":
        built.y.iloc[5] = np.nan
    elif name == "A":
        built.A = built.A * 2
    else:
        built.DataNames.occupancy.pop()
    with pytest.raises(InputError, match=f"'{name}'. was changed"):
        MakeBasis(3, built)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({"species": []}, "missing or empty"),
        ({"species": [4, 5]}, "names of columns"),
        ({"occupancy": ["wind"]}, "`occupancy` has no column 'wind'"),
        ({"occupancy": ["elev", "elev"]}, "twice"),
        ({"occupancy": ["site"]}, "not a finite number"),
        ({"detecton": []}, "Did you mean 'detection'"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(InputError, match=message):
        multioccbuild(*tables(), NAMES | names, 0.35)


def swiss(r_table):
    detection, occupancy, coords = map(r_table, ["detection", "occupancy", "coords"])
    names = {"species": detection.columns[3:9], "detection": ["duration"], "occupancy": ["forest", "elev"]}
    with pytest.warns(JaxoccWarning, match="Left out 4 visits: no value for detection covariate 'duration'"):
        return multioccbuild(detection, occupancy, coords, names, threshold=15000)


def test_the_packages_files_can_be_named(shared, r_table):
    paths = [shared / "data" / "originals" / f"{name}.rda" for name in ("detection", "occupancy", "coords")]
    framed = swiss(r_table)
    built = multioccbuild(*paths, framed.DataNames, 15000)
    for name in ("X", "W", "y", "detection.info", "occupancy.info"):
        assert_array_equal(built[name], framed[name])


def test_the_papers_model_input(r_table):
    """The values are those that the paper prints."""
    built = swiss(r_table)
    assert (built.X.shape, built.W.shape, built.y.shape) == ((2670, 3), (8010, 2), (8010, 6))
    assert_allclose(built.X[:3, 1:], [[-1.148172, -1.149387], [-0.496936, -1.149387], [-0.098959, -0.214684]], 1e-5)
    assert_allclose(built.W[:4, 1], [0.1563255, 1.1567763, 1.1567763, -0.9274962], 1e-6)
    assert np.argwhere(built.A[:5, :5].toarray()).tolist() == [[2, 3], [2, 4], [3, 2], [4, 2]]
    assert built.y.iloc[3].tolist() == [1, 1, 0, 0, 1, 0]
    info = built.detection_info
    assert info.query("site == 'Q091' and season == 8")["observations"].tolist() == [1, 1, 0]
    assert built.y.loc[info.query("site == 'Q125' and season == 2").index].isna().all(axis=None)
    assert built.left_out["count"].tolist() == [2155, 4]


@pytest.mark.slow
def test_the_papers_example_runs(r_table):
    built = swiss(r_table)
    out = GibbsSampler(built, M_iter=400, M_burn=200, M_thin=2, q=10, WAIC=True, seed=1)
    widths = {name: each.shape[1] for name, each in out.samples.items()}
    assert widths == {"alpha": 18, "beta": 12, "gamma": 600, "rho": 6, "sigma": 36, "psi": 16020}
    assert "4 visits: no value for detection covariate 'duration'" in repr(out.fit.model)
    # Detection is high, so occupancy is only a little above the share of site-seasons with a detection
    found = built.y.groupby([built.detection_info["season"], built.detection_info["site"]]).max()
    psi = out.samples.psi.mean().to_numpy().reshape(6, -1).T
    excess = np.nanmean(psi - found.to_numpy(), axis=0)
    assert ((excess > -0.01) & (excess < 0.06)).all()
    assert_allclose(out.WAIC.sum(), out.fit.waic().deviance, rtol=0.01)
