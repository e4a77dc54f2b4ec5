"""False positives, dynamics, abundance and several sources, for reading and for checking. likelihoods.md has the maths.

Each likelihood is here twice: in `jax.numpy` with the states marginalised, and in NumPy by listing every state.
Arguments are linear predictors, as (season, site) arrays. Row t of colonization and extinction leaves season t.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.nn import log_sigmoid, logsumexp, sigmoid
from scipy import stats
from scipy.special import expit, gammaln

from models.occupancy.reference import Priors, Term, coefficients, effect

MOST_INDIVIDUALS = 200


class Visits(NamedTuple):
    """Each is (visit,). Sites and seasons count from 0, and a skipped season keeps its number."""

    site: np.ndarray
    season: np.ndarray
    y: np.ndarray
    detection: Any  # logit
    false_positive: Any = 0.0  # logit
    fallible: Any = False  # whether a false detection can happen


def log_bernoulli(y: np.ndarray, logit: Any) -> jax.Array:
    return log_sigmoid(np.where(y, 1, -1) * logit)


def by_unit(values: Any, visits: Visits, shape: tuple[int, ...]) -> jax.Array:
    """Sums over the visits to each season and site."""
    return jnp.zeros(shape + values.shape[1:]).at[visits.season, visits.site].add(values)


def given_state(visits: Visits, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    """log P(a unit's results | empty), and the same given occupied."""
    infallible = np.where(visits.y, -np.inf, 0.0)
    empty = jnp.where(visits.fallible, log_bernoulli(visits.y, visits.false_positive), infallible)
    return by_unit(empty, visits, shape), by_unit(log_bernoulli(visits.y, visits.detection), visits, shape)


def static(occupancy: Any, visits: Visits) -> jax.Array:
    """The log likelihood of each season and site, with false positives at the fallible visits."""
    if_empty, if_occupied = given_state(visits, occupancy.shape)
    return jnp.logaddexp(log_sigmoid(-occupancy) + if_empty, log_sigmoid(occupancy) + if_occupied)


def dynamic(initial: Any, colonization: Any, extinction: Any, visits: Visits) -> jax.Array:
    """The log likelihood of each site, by the forward algorithm, with false positives at the fallible visits."""
    if_empty, if_occupied = given_state(visits, (len(colonization) + 1, len(initial)))
    # log P(the results so far, and the present state)
    empty, occupied = log_sigmoid(-initial) + if_empty[0], log_sigmoid(initial) + if_occupied[0]
    for t, (gain, loss) in enumerate(zip(colonization, extinction, strict=True), start=1):
        empty, occupied = (
            jnp.logaddexp(empty + log_sigmoid(-gain), occupied + log_sigmoid(loss)) + if_empty[t],
            jnp.logaddexp(empty + log_sigmoid(gain), occupied + log_sigmoid(-loss)) + if_occupied[t],
        )
    return jnp.logaddexp(empty, occupied)


def royle_nichols(abundance: Any, visits: Visits, bound: int = MOST_INDIVIDUALS) -> jax.Array:
    """The log likelihood of each season and site, summed over 0 to `bound` individuals."""
    N = np.arange(1, bound + 1)
    all_missed = N * log_sigmoid(-visits.detection)[:, None]
    results = jnp.where(visits.y[:, None], jnp.log(-jnp.expm1(all_missed)), all_missed)
    poisson = N * abundance[..., None] - jnp.exp(abundance)[..., None] - gammaln(N + 1)
    some = logsumexp(poisson + by_unit(results, visits, abundance.shape), axis=-1)
    none = -jnp.exp(abundance) + by_unit(np.where(visits.y, -np.inf, 0.0), visits, abundance.shape)
    return jnp.logaddexp(none, some)


def separation(visits: Visits, source: Any) -> jax.Array:
    """The prior is truncated to where this is positive: the least of the sources' mean gaps."""
    source = np.broadcast_to(np.asarray(source, str), len(visits.y))
    gap = visits.detection - visits.false_positive
    each = [jnp.mean(gap, where=visits.fallible & (source == name)) for name in set(source[visits.fallible])]
    return jnp.min(jnp.array(each))


class Enumerated(NamedTuple):
    log_likelihood: np.ndarray  # (season, site); under dynamics, (site,)
    occupied: np.ndarray  # (season, site): P(occupied | results)


def chance_of_results(visits: Visits, season: int, site: int, detects: np.ndarray) -> float:
    """At one unit, from each visit's probability of a detection."""
    here = (visits.season == season) & (visits.site == site)
    return float(np.where(visits.y, detects, 1 - detects)[here].prod())


def chance_given_state(visits: Visits, season: int, site: int, z: int) -> float:
    detects = expit(visits.detection) if z else np.where(visits.fallible, expit(visits.false_positive), 0)
    return chance_of_results(visits, season, site, detects)


def enumerate_static(occupancy: np.ndarray, visits: Visits) -> Enumerated:
    joint = np.zeros((2, *occupancy.shape))
    for z, t, i in np.ndindex(joint.shape):
        psi = expit(occupancy[t, i])
        joint[z, t, i] = (psi if z else 1 - psi) * chance_given_state(visits, t, i, z)
    return Enumerated(np.log(joint.sum(axis=0)), joint[1] / joint.sum(axis=0))


def enumerate_dynamic(
    initial: np.ndarray, colonization: np.ndarray, extinction: np.ndarray, visits: Visits
) -> Enumerated:
    paths = np.array(list(product([0, 1], repeat=len(colonization) + 1)))
    joint = np.ones((len(paths), len(initial)))
    for k, i in np.ndindex(joint.shape):
        for t, z in enumerate(paths[k]):
            if t == 0:
                psi = expit(initial[i])
            elif paths[k, t - 1]:
                psi = 1 - expit(extinction[t - 1, i])
            else:
                psi = expit(colonization[t - 1, i])
            joint[k, i] *= (psi if z else 1 - psi) * chance_given_state(visits, t, i, z)
    return Enumerated(np.log(joint.sum(axis=0)), paths.T @ joint / joint.sum(axis=0))


def enumerate_royle_nichols(abundance: np.ndarray, visits: Visits, bound: int = MOST_INDIVIDUALS) -> Enumerated:
    joint = stats.poisson.pmf(np.arange(bound + 1)[:, None, None], np.exp(abundance))
    for N, t, i in np.ndindex(joint.shape):
        joint[N, t, i] *= chance_of_results(visits, t, i, 1 - (1 - expit(visits.detection)) ** N)
    return Enumerated(np.log(joint.sum(axis=0)), joint[1:].sum(axis=0) / joint.sum(axis=0))


class Survey(NamedTuple):
    shape: tuple[int, int]  # seasons, skipped ones included, and sites
    site: np.ndarray  # this and the rest are (visit,)
    season: np.ndarray
    y: np.ndarray
    certain: np.ndarray | bool = False
    source: np.ndarray | None = None  # the keys of a role that has a formula for each source


class Formula(NamedTuple):
    """Its columns, which begin with the intercept, and its terms' levels are given for these rows:

    occupancy, abundance        every season and site, season by season; under dynamics, every site once
    colonization, extinction    every season but the last and every site, season by season
    detection                   the visits, or those of its source
    false_positive              those of them that are not certain
    """

    columns: np.ndarray
    terms: Sequence[Term] = ()


def model(
    data: Survey,
    formulas: Mapping[str, Formula | Mapping[str, Formula]],
    priors: Priors,
    slab: float = 2.5,
    bound: int = MOST_INDIVIDUALS,
) -> None:
    """The roles in `formulas` choose the likelihood. Detection and false positives may have a formula for each source.

    `priors` is as in reference.py. A source's own coefficients are `ROLE_SOURCE_coef`, and `ROLE_coef` stacks them.
    """

    def predictor(name: str, formula: Any, fitted: Any = slice(None), priors: Priors = priors) -> tuple[Any, Any]:
        beta = coefficients(f"{name}_coef", formula.columns[fitted], priors, slab)
        return formula.columns @ beta + sum(effect(term, priors) for term in formula.terms), beta

    def at_visits(role: str, eligible: np.ndarray) -> tuple[Any, np.ndarray]:
        """The logit of each visit, and whether it has one."""
        logit, formula = jnp.zeros(len(data.y)), formulas[role]
        if isinstance(formula, Formula):
            return logit.at[eligible].set(predictor(role, formula)[0]), eligible
        betas, stated = [], priors.get(f"{role}_coef")
        for source, own in formula.items():
            shared = {} if stated is None else {f"{role}_{source}_coef": stated}
            values, beta = predictor(f"{role}_{source}", own, priors={**shared, **priors})
            logit = logit.at[eligible & (data.source == source)].set(values)
            betas.append(beta)
        numpyro.deterministic(f"{role}_coef", jnp.concatenate(betas))
        return logit, eligible & np.isin(np.asarray(data.source), list(formula))

    every, visited = np.full(len(data.y), True), np.unique(data.season * data.shape[1] + data.site)
    visits = Visits(data.site, data.season, data.y, at_visits("detection", every)[0])
    numpyro.deterministic("detection", sigmoid(visits.detection))
    if "false_positive" in formulas:
        logit, fallible = at_visits("false_positive", every & np.logical_not(data.certain))
        visits = visits._replace(false_positive=logit, fallible=fallible)
        numpyro.deterministic("false_positive", fallible * sigmoid(logit))
        numpyro.factor("truncation", jnp.where(separation(visits, data.source) > 0, 0.0, -jnp.inf))

    if "abundance" in formulas:
        abundance = predictor("abundance", formulas["abundance"], visited)[0].reshape(data.shape)
        numpyro.deterministic("abundance", jnp.exp(abundance).ravel())
        psi, pointwise = -jnp.expm1(-jnp.exp(abundance)), royle_nichols(abundance, visits, bound)
    elif "colonization" in formulas:
        initial = predictor("occupancy", formulas["occupancy"])[0]
        gain, loss = (predictor(r, formulas[r])[0].reshape(-1, data.shape[1]) for r in ("colonization", "extinction"))
        psi, pointwise = project(sigmoid(initial), sigmoid(gain), sigmoid(loss)), dynamic(initial, gain, loss, visits)
        numpyro.deterministic("colonization", sigmoid(gain).ravel())
        numpyro.deterministic("extinction", sigmoid(loss).ravel())
        for name, values in rates(psi, sigmoid(gain), sigmoid(loss)).items():
            numpyro.deterministic(name, values)
    else:
        occupancy = predictor("occupancy", formulas["occupancy"], visited)[0].reshape(data.shape)
        psi, pointwise = sigmoid(occupancy), static(occupancy, visits)
    numpyro.deterministic("occupancy", psi.ravel())
    numpyro.deterministic("occupancy_index", psi.mean(axis=1))
    numpyro.factor("y", numpyro.deterministic("log_likelihood", pointwise).sum())


def project(first: Any, gamma: Any, epsilon: Any) -> jax.Array:
    """psi in every season. Here and in `rates`, the arguments are probabilities."""
    psi = [first]
    for gain, loss in zip(gamma, epsilon, strict=True):
        psi.append(psi[-1] * (1 - loss) + (1 - psi[-1]) * gain)
    return jnp.stack(psi)


def rates(psi: Any, gamma: Any, epsilon: Any) -> dict[str, Any]:
    """For each step, over all sites."""
    before, after = psi[:-1], psi[1:]
    colonized = ((1 - before) * gamma).sum(axis=1)
    return {
        "colonization_rate": colonized / (1 - before).sum(axis=1),
        "extinction_rate": (before * epsilon).sum(axis=1) / before.sum(axis=1),
        "growth": after.sum(axis=1) / before.sum(axis=1),
        "turnover": colonized / after.sum(axis=1),
        "equilibrium": (gamma / (gamma + epsilon)).mean(axis=1),
    }
