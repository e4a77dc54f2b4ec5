"""The occupancy models' likelihoods at many draws, a block of sites at a time: for scores and for replicate surveys."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from jaxocc.likelihoods.abundance import MOST_LOG_MEAN, window


class Link(NamedTuple):
    """A distribution function that is symmetric about 0, and its logarithm."""

    cdf: Callable[[np.ndarray], np.ndarray]
    log_cdf: Callable[[np.ndarray], np.ndarray]


class Layout(NamedTuple):
    """All the wanted site-seasons of some sites, in order of site."""

    units: np.ndarray  # among the selection's
    site: np.ndarray
    visits: np.ndarray
    owner: np.ndarray  # each visit's place among `units`, in order
    results: np.ndarray  # (visit, species): 1, 0, or -1 for missing


class Replicate(NamedTuple):
    """A survey simulated at each draw. Each array ends in (species, draw)."""

    seen: np.ndarray  # at each visit
    present: np.ndarray  # at each unit
    chance: np.ndarray  # that a unit has any detection


def sum_by(values: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Rows whose code is -1 are left out."""
    rows = np.flatnonzero(codes >= 0)
    indicator = sparse.csr_array((np.ones(len(rows), values.dtype), (codes[rows], rows)), (size, len(codes)))
    return (indicator @ values.reshape(len(values), int(np.prod(values.shape[1:])))).reshape(size, *values.shape[1:])


@dataclass(frozen=True)
class Block:
    """Units that are independent. The predictors are on the link's scale, and each ends in (species, draw)."""

    layout: Layout
    link: Link
    states: np.ndarray  # the predictor of occupancy
    detection: np.ndarray
    false_positive: np.ndarray | None = None  # -inf where there can be none

    def only(self, visits: np.ndarray) -> Self:
        """As though the others had not been made. `visits` is a mask over the selection's."""
        results = np.where(visits[self.layout.visits, None], self.layout.results, -1)
        return replace(self, layout=self.layout._replace(results=results))

    def _by_unit(self, values: np.ndarray) -> np.ndarray:
        return sum_by(values, self.layout.owner, len(self.layout.units))

    def evidence(self) -> tuple[np.ndarray, np.ndarray]:
        """The log probability of each unit's results if it is empty, and if it is occupied."""
        results = self.layout.results[..., None]

        def given(linear: np.ndarray) -> np.ndarray:
            return self._by_unit(np.where(results < 0, 0, self.link.log_cdf(np.where(results > 0, linear, -linear))))

        if self.false_positive is None:
            return np.where(self._by_unit((results > 0).astype(float)) > 0, -np.inf, 0), given(self.detection)
        return given(self.false_positive), given(self.detection)

    def _joint(self) -> tuple[np.ndarray, np.ndarray]:
        absent, present = self.evidence()
        return absent + self.link.log_cdf(-self.states), present + self.link.log_cdf(self.states)

    def by_species(self) -> np.ndarray:
        """Each unit's log likelihood, with the states marginalised."""
        return np.logaddexp(*self._joint())

    def log_likelihood(self) -> np.ndarray:
        """(unit, draw), over all species."""
        return self.by_species().sum(axis=1)

    def presence(self) -> np.ndarray:
        """The probability of occupancy given the results."""
        absent, present = self._joint()
        return np.exp(present - np.logaddexp(absent, present))

    def _draw_states(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The probability of occupancy, and a draw."""
        psi = self.link.cdf(self.states.astype(np.float32))
        return psi, rng.random(psi.shape, np.float32) < psi

    def _chances(self, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a detection at each visit, and of any at each unit."""
        p = self.link.cdf(linear.astype(np.float32)) * (self.layout.results[..., None] >= 0)
        return p, -np.expm1(self._by_unit(np.log(np.maximum(1 - p, 1e-7))))

    def replicate(self, rng: np.random.Generator) -> Replicate:
        (psi, present), (p, any_true) = self._draw_states(rng), self._chances(self.detection)
        false, any_false = (0, 0) if self.false_positive is None else self._chances(self.false_positive)
        seen = rng.random(p.shape, np.float32) < np.where(present[self.layout.owner], p, false)
        return Replicate(seen, present, psi * any_true + (1 - psi) * any_false)


@dataclass(frozen=True, kw_only=True)
class DynamicBlock(Block):
    """`states` is each site's, in the first season. The other two are (site, step, species, draw)."""

    colonization: np.ndarray
    extinction: np.ndarray
    cells: tuple[np.ndarray, np.ndarray]  # each unit's place among those sites, and its season

    def log_likelihood(self) -> np.ndarray:
        """Each unit's is given its site's earlier results, so only a site's sum stands by itself."""
        (site, season), cdf, logs = self.cells, self.link.cdf, np.broadcast_arrays(*self.evidence())
        found = np.maximum(*logs).astype(float)
        evidence = [np.exp(each - found) for each in logs]
        absent, present = cdf(-self.states.astype(float)), cdf(self.states.astype(float))
        for number in range(season.max() + 1):
            if number:
                gain, loss = self.colonization[:, number - 1], self.extinction[:, number - 1]
                absent, present = absent * cdf(-gain) + present * cdf(loss), absent * cdf(gain) + present * cdf(-loss)
            now, at = season == number, site[season == number]
            total = absent[at] * evidence[0][now] + present[at] * evidence[1][now]
            absent[at], present[at] = absent[at] * evidence[0][now] / total, present[at] * evidence[1][now] / total
            found[now] += np.log(total)
        return found.sum(axis=1)

    def _draw_states(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        psi, present = ([each] for each in super()._draw_states(rng))
        for step in range(self.cells[1].max()):
            gain, keep = (
                self.link.cdf(each[:, step].astype(np.float32)) for each in (self.colonization, self.extinction)
            )
            keep = 1 - keep
            psi.append(psi[-1] * keep + (1 - psi[-1]) * gain)
            present.append(rng.random(gain.shape, np.float32) < np.where(present[-1], keep, gain))
        return np.stack(psi, axis=1)[self.cells], np.stack(present, axis=1)[self.cells]


@dataclass(frozen=True, kw_only=True)
class AbundanceBlock(Block):
    """`states` is the log of the mean abundance, and `detection` is that of one individual."""

    terms: int  # of each unit's sum

    def _logs(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the mean, and of a visit's missing one individual."""
        missed = np.minimum(self.link.log_cdf(-self.detection.astype(float)), -1e-30)
        return np.minimum(self.states.astype(float), MOST_LOG_MEAN), missed * (self.layout.results[..., None] >= 0)

    def log_likelihood(self) -> np.ndarray:
        (before, missed), seen = self._logs(), self.layout.results[:, 0] > 0
        after = before + self._by_unit(missed * ~seen[:, None, None])
        units, owner, count = np.unique(self.layout.owner[seen], return_inverse=True, return_counts=True)
        by_unit, log_mean, missed = np.exp(after), after[units], missed[seen]
        first, step = window(np.exp(log_mean), count[:, None, None], self.terms, np)
        total = np.full(first.shape, -np.inf)
        for number in (first + step * term for term in range(self.terms)):
            noticed = sum_by(np.log(-np.expm1(number[owner] * missed)), owner, len(units))
            total = np.logaddexp(total, number * log_mean - gammaln(number + 1) + noticed)
        by_unit[units] = total + np.log(step)
        return (by_unit - np.exp(before)).sum(axis=1)

    def replicate(self, rng: np.random.Generator) -> Replicate:
        log_mean, missed = self._logs()
        number = rng.poisson(np.exp(log_mean))
        seen = rng.random(missed.shape) < -np.expm1(number[self.layout.owner] * missed)
        return Replicate(seen, number > 0, -np.expm1(np.exp(log_mean) * np.expm1(self._by_unit(missed))))
