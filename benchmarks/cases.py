"""The workloads. Each is written as a config and its files, so that a command or a benchmark can read it."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
WORKLOAD = ROOT.parent / "shared" / "workloads" / "national_records.py"
Case = Callable[[Path, int], Path]  # from a folder and a seed to a config


def _config(folder: Path, data: dict[str, Any], model: dict[str, Any], seed: int) -> Path:
    sections = {"data": data, "model": model, "fit": {"seed": seed}}
    lines = (
        "\n".join([f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())])
        for name, keys in sections.items()
    )
    (folder / "run.toml").write_text("\n".join(lines) + "\n")
    return folder / "run.toml"


def bundled(folder: Path, seed: int, name: str) -> Path:
    """One of `configs/`, with another seed."""
    text = (ROOT / "configs" / f"{name}.toml").read_text()
    (folder / "run.toml").write_text(text.replace("seed = 1", f"seed = {seed}"))
    return folder / "run.toml"


def national(
    folder: Path, seed: int, scale: float = 1, rare: bool = False, spatial: str = "asor", grid_step: float | None = 20
) -> Path:
    """A recording scheme the size of the FastOcc paper's, times `scale`. truth.json is written beside it."""
    options = ["--scale", str(scale), "--seed", str(seed), *(["--rare"] if rare else [])]
    subprocess.run([sys.executable, WORKLOAD, folder, *options], check=True, capture_output=True)
    formulas = {"occupancy": "habitat", "detection": "list_length + day + day2 + day3"}
    model: dict[str, Any] = {"kind": "fastocc", "species": "detected", **formulas, "spatial": spatial}
    model |= {"grid_step": grid_step} if grid_step else {}
    return _config(folder, {"visits": "visits.csv"}, model, seed)


def national_terms(folder: Path, seed: int, formulas: dict[str, str]) -> Path:
    """A tenth of `national`, with other formulas for the states."""
    national(folder, seed, scale=0.1)
    model = {"kind": "occupancy", "species": "detected", **formulas, "detection": "list_length + day + day2 + day3"}
    return _config(folder, {"visits": "visits.csv"}, model, seed)


def regional(folder: Path, seed: int, sites: int = 3000, years: int = 10, **model: str) -> Path:
    """A small scheme that needs nothing from outside. Half of the site-years have one to three visits."""
    rng = np.random.default_rng(seed)
    (x, y), habitat = rng.uniform(0, 200, (2, sites)), rng.normal(size=sites)
    logit = habitat / 2 + np.sin(x / 30) * np.cos(y / 40) + rng.normal(0, 0.6, sites)
    present = rng.logistic(size=(years, sites)) < logit + np.linspace(-0.5, 0.3, years)[:, None]
    year, site = np.nonzero(rng.random((years, sites)) < 0.5)
    year, site = np.repeat([year, site], rng.integers(1, 4, len(year)), axis=1)
    effort = rng.normal(size=len(year))
    columns = {
        "site": site,
        "year": 2000 + year,
        "x": x[site],
        "y": y[site],
        "habitat": habitat[site],
        "effort": effort,
    }
    detected = present[year, site] & (rng.logistic(size=len(year)) < effort / 2)
    pd.DataFrame(columns | {"detected": 1 * detected}).to_csv(folder / "visits.csv", index=False)
    usual = {"kind": "fastocc", "species": "detected", "occupancy": "habitat", "detection": "effort"}
    return _config(folder, {"visits": "visits.csv"}, usual | model, seed)


def as_records(folder: Path, seed: int, scheme: Case = national) -> Path:
    """A scheme as records, for Trend. Each visit also lists two to four of eight other species, so that all count."""
    scheme(folder, seed)
    (folder / "truth.json").unlink(missing_ok=True)  # which is in FastOcc's terms
    visits, rng = pd.read_csv(folder / "visits.csv"), np.random.default_rng(seed)
    # Visits to a site in a year fall on different days, or they would be merged
    site_year = visits.groupby(["site", "year"])
    day = (rng.integers(365, size=site_year.ngroups)[site_year.ngroup()] + 37 * site_year.cumcount().to_numpy()) % 365
    dates = (visits["year"].to_numpy() - 1970).astype("datetime64[Y]") + day.astype("timedelta64[D]")
    others = rng.random((len(visits), 8)).argsort(axis=1) < rng.integers(2, 5, (len(visits), 1))
    visit, species = np.nonzero(np.column_stack([visits["detected"] == 1, others]))
    names = pd.Categorical.from_codes(species, [f"Alia {letter}ensis" for letter in "abcdefghi"])
    x, y = (1000 * visits[axis].to_numpy()[visit] // 1000 * 1000 + 500 for axis in "xy")
    pd.DataFrame({"species": names, "date": dates[visit], "x": x, "y": y}).to_csv(folder / "records.csv", index=False)
    return _config(folder, {"records": "records.csv"}, {"kind": "trend", "species": "Alia aensis"}, seed)


def many_species(folder: Path, seed: int, species: int = 500, sites: int = 5000) -> Path:
    """Community's own data: three visits, five covariates and three factors."""
    rng, covariates = np.random.default_rng(seed), ["a", "b", "c", "d", "e"]
    values = rng.normal(size=(sites, 8))
    places = pd.DataFrame(values[:, :5], columns=covariates).assign(x=rng.random(sites), y=rng.random(sites))
    visits = places.rename_axis("site").loc[np.repeat(places.index, 3)].reset_index()
    visits["day"] = rng.normal(size=len(visits))
    present = rng.logistic(size=(sites, species)) < rng.normal(-1.5, 1.5, species) + values @ rng.normal(
        0, 0.6, (8, species)
    )
    detection = rng.normal(0, 1, species) + visits[["day"]].to_numpy() * rng.normal(0, 0.4, species)
    seen = present[visits["site"]] & (rng.logistic(size=detection.shape) < detection)
    visits.join(pd.DataFrame(seen.astype(np.int8)).add_prefix("species_")).to_csv(folder / "visits.csv", index=False)
    model = {"kind": "community", "occupancy": " + ".join(covariates), "detection": "day", "factors": 3}
    return _config(folder, {"visits": "visits.csv"}, model, seed)


def community(folder: Path, seed: int, species: int = 30, sites: int = 5000, q: int = 50) -> Path:
    """MultiOcc's own data: ten seasons of three visits, with fields whose sd is about 0.5 on the probit scale."""
    import jaxocc

    rng, names = np.random.default_rng(seed), [f"species_{number}" for number in range(species)]
    places = pd.DataFrame(rng.normal(size=(sites, 2)), columns=["forest", "elev"])
    places = places.assign(site=range(sites), x=rng.uniform(0, 1, sites), y=rng.uniform(0, 1, sites))
    visits = places.merge(pd.DataFrame({"season": np.repeat(np.arange(10), 3)}), how="cross")
    visits["duration"] = rng.normal(size=len(visits))
    options: dict[str, Any] = {"species": names, "occupancy": "forest + elev", "detection": "duration", "q": q}
    model = jaxocc.MultiOcc(jaxocc.Surveys(visits.assign(**dict.fromkeys(names, 1))), **options)
    loadings, corr = rng.normal(size=(species, 3)), rng.uniform(0.4, 0.9, species)
    cov = loadings @ loadings.T + 3 * np.eye(species)
    spread = np.trace(np.linalg.inv(model._data.precision[0])) / sites * np.mean(np.diag(cov) / (1 - corr**2))
    truth = {
        "occupancy_coef": rng.normal([-0.3, 0, 0], [0.6, 0.4, 0.4], (species, 3)),
        "detection_coef": rng.normal([0, 0.2], [0.4, 0.15], (species, 2)),
        "species_cov": cov * 0.25 / spread,
        "season_corr": corr,
    }
    drawn = model.simulate(truth, seed=seed)
    visits = visits.assign(**{name: drawn._results(name) for name in names})
    visits.to_csv(folder / "visits.csv", index=False, float_format="%.6g")
    return _config(folder, {"visits": "visits.csv"}, {"kind": "multiocc", **options}, seed)


def grid(folder: Path, seed: int, side: int = 100, surveys: int = 10, kernel: str = "diagonal") -> Path:
    """The Multistate paper's simulation at an error rate of 0.45. Its own has a side of 15, and 5 surveys."""
    import jaxocc

    survey, point = np.divmod(np.arange(surveys * side**2), side**2)
    design = {"point": point, "x": point % side, "y": point // side, "time": survey, "state": point % 5}
    transition = np.random.default_rng(seed).dirichlet(np.ones(5), 5).T
    truth = {"transition": transition, "initial": 0.2, "error_rate": 0.45, "bandwidth": 1.0}
    census = jaxocc.Multistate(jaxocc.Census(pd.DataFrame(design))).simulate(truth, seed=seed)
    census.points.to_csv(folder / "points.csv", index=False)
    model = {"kind": "multistate", "kernel": kernel, "max_bandwidth": 10}
    return _config(folder, {"points": "points.csv"}, model, seed)


def niwot_quadrat(folder: Path, seed: int) -> Path:
    """Quadrat 2, from 2010."""
    from jaxocc import datasets

    points = datasets.niwot_tundra().points.query("quadrat == 2 and time >= 2010").drop(columns="quadrat")
    points.to_csv(folder / "points.csv", index=False)
    return _config(folder, {"points": "points.csv"}, {"kind": "multistate", "max_bandwidth": 100}, seed)


def model_of(case: Case, seed: int) -> Any:
    from jaxocc.fitting.config import read_config

    with tempfile.TemporaryDirectory() as folder:
        return read_config(case(Path(folder), seed))[0]
