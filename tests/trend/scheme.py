"""A small recording scheme on the British grid, with a thin first year and an unfinished last one."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxocc

NAMES = [f"Musca {letter}ensis" for letter in "abcdefgh"]
RISING, SOUTHERN = NAMES[:2]
NORTH = "<b>North</b>"
SHORT = {"seed": 1, "chains": 2, "warmup": 60, "draws": 64}


def records(seed=0, sites=150, visits=2400):
    """The first species rises by about 13% a year. The second falls, and is never in the north."""
    rng = np.random.default_rng(seed)
    x, y = (1000 * each + 300_500 for each in np.divmod(rng.choice(120 * 120, sites, replace=False), 120))
    slopes, north = np.array([0.3, -0.3, *[0] * 6]), y > 390_000
    logit = 0.3 + rng.normal(0, 0.7, (sites, 8)) + slopes * (np.arange(8) - 3.5)[:, None, None]
    present = rng.random(logit.shape) < expit(logit)
    present[:, north, 1] = False
    site, year, day = rng.integers(sites, size=visits), rng.integers(8, size=visits), rng.integers(130, 240, visits)
    recorder = rng.integers(20, size=visits)
    logit = 1 + rng.normal(0, 0.5, 20)[recorder, None] - ((day[:, None] - np.linspace(165, 205, 8)) / 50) ** 2
    visit, species = np.nonzero(present[year, site] & (rng.random(logit.shape) < expit(logit)))
    dates = (2011 - 1970 + year).astype("datetime64[Y]") + day.astype("timedelta64[D]")
    table = pd.DataFrame(
        {"species": np.array(NAMES)[species], "date": dates[visit], "x": x[site[visit]], "y": y[site[visit]]}
    )
    table = table.assign(
        recorder=[f"R{each}" for each in recorder[visit]], region=np.where(north[site[visit]], NORTH, "South")
    )
    strays = table.iloc[:12].assign(date=pd.Timestamp("2009-07-01"))
    return pd.concat([strays, table[table["date"] < "2018-06-15"]], ignore_index=True)


def surveys(table=None, **options):
    table = records() if table is None else table
    return jaxocc.Surveys.from_records(table, crs="EPSG:27700", covariates=["region"], **options)


def cells():
    """Every cell of the area."""
    x, y = (1000 * each.ravel() + 300_500 for each in np.indices((120, 120)))
    return pd.DataFrame({"x": x, "y": y, "region": np.where(y > 390_000, NORTH, "South")})
