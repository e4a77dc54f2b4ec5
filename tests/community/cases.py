"""Small simulated communities."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxocc

SHORT = {"seed": 1, "chains": 2, "warmup": 100, "draws": 128}


def standard(values):
    return (values - values.mean()) / values.std()


def names(count):
    return [f"sp{number:02}" for number in range(count)]


def traits(count):
    return pd.DataFrame({"species": names(count), "mass": standard(np.sin(np.arange(count) + 1.0))})


def visits(sites=80, species=12, seasons=1, repeats=3, seed=0):
    """Even species share a pattern in space, which the odd avoid. Heavy ones like height. Some results are blank."""
    rng, mass = np.random.default_rng(seed), traits(species)["mass"].to_numpy()
    x, y = rng.uniform(0, 1000, (2, sites))
    table = pd.DataFrame({"site": [f"s{each:03}" for each in range(sites)], "x": x, "y": y})
    table = table.assign(elev=standard(rng.normal(size=sites)))
    logit = rng.normal(0, 0.6, species) + np.outer(table["elev"], 0.5 + mass)
    logit = logit + 2.2 * np.outer(np.sin(x / 160), (-1) ** np.arange(species))
    present = np.repeat(rng.random((sites, seasons, species)) < expit(logit)[:, None], repeats, axis=1)
    table = table.merge(pd.DataFrame({"season": np.repeat(2001 + np.arange(seasons), repeats)}), how="cross")
    table["effort"], table["observer"] = (
        standard(rng.integers(2, size=len(table)) * 1.0),
        rng.integers(30, size=len(table)),
    )
    chance = expit(0.6 + 0.5 * table[["effort"]].to_numpy() + rng.normal(0, 0.3, species))
    results = (present.reshape(-1, species) & (rng.random(chance.shape) < chance)).astype(float)
    results[rng.random(results.shape) < 0.1] = np.nan
    return pd.concat([table, pd.DataFrame(results, columns=names(species))], axis=1)


def model(table, occupancy="elev", detection="effort", **options):
    species = options.pop("species", [name for name in table if name.startswith("sp")])
    return jaxocc.Community(jaxocc.Surveys(table), species, occupancy, detection, **options)
