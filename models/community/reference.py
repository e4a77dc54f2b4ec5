"""Community in NumPyro, for reading and for checking. Every visit is a row, and the factors are dense normals.

The columns must be centred and scaled already. It has one group, on detection, and the default priors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist


class Arrays(NamedTuple):
    occupancy: np.ndarray  # (unit, term)
    detection: np.ndarray  # (visit, term)
    results: np.ndarray  # (visit, species): 1, 0 or NaN
    visit_unit: np.ndarray
    unit_site: np.ndarray
    traits: np.ndarray  # (species, trait)
    group: np.ndarray | None = None  # each visit's level
    factors: int = 0
    distances: np.ndarray | None = None  # between the sites, if the factors are spatial
    extent: float = 1.0


def coefficients(role: str, terms: int, traits: np.ndarray) -> jax.Array:
    """(species, term)."""
    mean = numpyro.sample(f"{role}_mean", dist.Normal(0, 2.5).expand([terms]).to_event())
    sd = numpyro.sample(f"{role}_sd", dist.HalfNormal(2.5).expand([terms]).to_event())
    if traits.shape[1]:
        mean = mean + traits @ numpyro.sample(
            f"{role}_trait", dist.Normal(0, 1).expand([traits.shape[1], terms]).to_event()
        )
    return numpyro.sample(f"{role}_coef", dist.Normal(mean, sd).expand([len(traits), terms]).to_event())


def residuals(data: Arrays) -> jax.Array:
    """(site, species)."""
    sites, species = data.unit_site.max() + 1, len(data.traits)
    sd = numpyro.sample("factor_sd", dist.Exponential(1))
    if data.distances is None:
        values = numpyro.sample("factor_effect", dist.Normal(0, sd).expand([data.factors, sites]).to_event())
    else:
        length = numpyro.sample("factor_length", dist.Gamma(3, 12 / data.extent))
        covariance = sd**2 * (jnp.exp(-data.distances / length) + 1e-6 * np.eye(sites))
        field = dist.MultivariateNormal(jnp.zeros(sites), covariance)
        values = numpyro.sample("factor_effect", field.expand([data.factors]).to_event())
    loadings = numpyro.sample("factor_loading", dist.Normal().expand([species, data.factors]).to_event())
    numpyro.deterministic("residual_sd", sd * jnp.linalg.norm(loadings, axis=1))
    return (loadings @ values).T


def model(data: Arrays) -> None:
    occupancy = data.occupancy @ coefficients("occupancy", data.occupancy.shape[1], data.traits).T
    detection = data.detection @ coefficients("detection", data.detection.shape[1], data.traits).T
    if data.factors:
        occupancy += residuals(data)[data.unit_site]
    if data.group is not None:
        sd = numpyro.sample("detection_group_sd", dist.Exponential(1).expand([1]).to_event())
        shape = [len(data.traits), data.group.max() + 1]
        detection += numpyro.sample("detection_group_effect", dist.Normal(0, sd).expand(shape).to_event()).T[data.group]

    belongs = data.visit_unit == np.arange(len(data.unit_site))[:, None]
    each = dist.Bernoulli(logits=detection).log_prob(np.nan_to_num(data.results))
    present = jax.nn.log_sigmoid(occupancy) + belongs @ jnp.where(np.isnan(data.results), 0, each)
    absent = jnp.where(belongs @ (data.results == 1), -jnp.inf, jax.nn.log_sigmoid(-occupancy))
    numpyro.factor("results", jnp.logaddexp(present, absent).sum())
