"""A quick fit of a simpler model to one species, in NumPy: see models/trend, "The pilot fits".

It has the coefficients, and an effect of each site on occupancy and on detection, which are integrated out.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, log_expit, logsumexp

from jaxocc.trend.effort import Effort
from jaxocc.trend.recording import Recording

SDS = ("site_sd", "detection_site_sd")  # which are estimated as their logs
SURFACE = ("east", "north", "east:east", "east:north", "north:north")  # stands in for the field
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(np.outer(_WEIGHTS, _WEIGHTS) / _WEIGHTS.sum() ** 2)
_MOST_STEPS, _SETTLED = 40, 0.05


class Normal(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray


def product(columns: Mapping[str, np.ndarray], term: str, rows: np.ndarray) -> np.ndarray:
    """The column of a term such as `advance:north`."""
    return reduce(
        np.multiply, (columns[name][rows] for name in term.split(":") if name != "Intercept"), np.ones(len(rows))
    )


def totals(group: np.ndarray, weight: np.ndarray | None = None) -> sparse.csr_array:
    """The matrix that sums rows by their group."""
    return sparse.csr_array((np.ones(len(group)) if weight is None else weight, (group, np.arange(len(group)))))


class Marginal:
    """The likelihood of each site. Its parameters are the two sets of coefficients, and then the logs of `SDS`."""

    def __init__(
        self, site: np.ndarray, unit: np.ndarray, seen: np.ndarray, occupancy: np.ndarray, detection: np.ndarray
    ) -> None:
        """`site` and the design of `occupancy` have a row for each unit, and the rest a row for each visit."""
        self.site, self.unit, self.seen, self.occupancy, self.detection = site, unit, seen, occupancy, detection
        self.to_sites, self.to_units = totals(site), totals(unit)
        self.found = self.to_units @ seen > 0

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's log likelihood, and its gradient. Axes of nodes are occupancy's and then detection's."""
        beta, alpha, log_sds = np.split(parameters, [self.occupancy.shape[1], -2])
        (effect, easing), found = np.exp(log_sds)[:, None] * _NODES, self.found[:, None, None]
        logit = (self.detection @ alpha)[:, None] + easing
        psi = expit((self.occupancy @ beta)[:, None] + effect)[..., None]
        log_visits = (self.to_units @ log_expit(np.where(self.seen[:, None], logit, -logit)))[:, None]
        present = psi * np.where(found, 1, np.exp(log_visits))
        either = present + ~found * (1 - psi) + 1e-300
        by_unit = (np.log(either) + found * log_visits).reshape(len(psi), -1)
        joint = self.to_sites @ by_unit + _LOG_WEIGHTS.ravel()
        value = logsumexp(joint, axis=1)

        weight = np.exp(joint - value[:, None])[self.site].reshape(either.shape)
        occupied = weight * present / either
        of_units = occupied.sum(axis=2) - weight.sum(axis=2) * psi[..., 0]
        of_visits = occupied.sum(axis=1)[self.unit] * (self.seen[:, None] - expit(logit))
        by_visit = self.to_units @ np.column_stack(
            [of_visits.sum(axis=1)[:, None] * self.detection, of_visits @ easing]
        )
        scores = [of_units.sum(axis=1)[:, None] * self.occupancy, by_visit[:, :-1], of_units @ effect, by_visit[:, -1]]
        return value, self.to_sites @ np.column_stack(scores)


def marginal(effort: Effort, terms: Mapping[str, list[str]], most_visits: int) -> Marginal:
    """Of every so many sites, if there are more visits than that."""
    recording, columns, used = effort.recording, effort.columns(), effort.results >= 0
    rows = np.flatnonzero(used & (recording.site % (1 + used.sum() // most_visits) == 0))
    rows = rows if len(rows) else np.flatnonzero(used)
    _, first, unit = np.unique(recording.surveys._unit_of["visits"][rows], return_index=True, return_inverse=True)
    site = np.unique(recording.site[rows[first]], return_inverse=True)[1]
    occupancy, detection = (
        np.column_stack([product(columns, term, at) for term in terms[role]])
        for role, at in (("occupancy", rows[first]), ("detection", rows))
    )
    return Marginal(site, unit, effort.results[rows] == 1, occupancy, detection)


def mode(likelihood: Marginal, prior: Normal) -> Normal:
    """The posterior's, with its sds, by Newton's method with the outer product of the sites' scores."""
    precision = prior.sd**-2.0

    def evaluate(parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        (value, scores), offset = likelihood(parameters), parameters - prior.mean
        return (
            value.sum() - precision @ offset**2 / 2,
            scores.sum(axis=0) - precision * offset,
            scores.T @ scores + np.diag(precision),
        )

    parameters = prior.mean
    value, gradient, information = evaluate(parameters)
    for _ in range(_MOST_STEPS):
        if gradient @ (step := np.linalg.solve(information, gradient)) < _SETTLED:
            break
        step /= max(1, np.abs(step).max())
        tries = ((parameters + step / 3**n, evaluate(parameters + step / 3**n)) for n in range(6))
        if (better := next((each for each in tries if each[1][0] > value), None)) is None:
            break
        parameters, (value, gradient, information) = better
    return Normal(parameters, np.sqrt(np.diag(np.linalg.inv(information))))


def surface_sd(table: pd.DataFrame, recording: Recording) -> float:
    """Over the sites, of the smooth surface in the `estimate` of a table of parameters."""
    columns = dict(zip(("east", "north"), recording.centred(recording.xy).T, strict=True))
    sites = np.arange(len(recording.xy))
    rows = table[(table["role"] == "occupancy") & table["term"].isin(SURFACE)]
    return float(
        np.std(sum(each * product(columns, term, sites) for term, each in rows[["term", "estimate"]].to_numpy()))
    )
