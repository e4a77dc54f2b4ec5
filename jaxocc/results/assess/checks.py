"""Posterior predictive checks: the data beside replicates of it, and a verdict.

A check may cover many species, quadrats or covariates. It takes the worst of them, in the data and in each replicate
alike, so that looking at more does not raise more false alarms.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from jaxocc import display
from jaxocc.errors import listing, rounded, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPLICATES = 200
LEVEL = 0.02  # a check fails if fewer replicates than this are as extreme as the data
MOST_PANELS = 6
_RANKS = ((0, 4), (4, 12), (12, 28))  # of the neighbours in each class of distance
_SERIOUS_SHARE, _SERIOUS_WIDENING = 0.1, 0.25


class Misfit(NamedTuple):
    """How large a misfit is; the size from which it could change a conclusion; and that in a clause."""

    size: float
    limit: float
    text: str

    def judged(self, stake: str) -> str:
        return f"{self.text}, which {'could change' if self.size >= self.limit else 'is too little to change'} {stake}."


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """`table` sets what was observed beside the replicates' mean and 95% interval."""

    p_value: float
    verdict: str
    table: pd.DataFrame
    _draw: Callable[[], "Figure"]
    _misfit: Misfit
    _stake: str  # the conclusion that a misfit could change

    @property
    def passed(self) -> bool:
        return self.p_value >= LEVEL

    @property
    def size(self) -> float:
        """Of the misfit, as a share. The verdict of a failed check says of what."""
        return self._misfit.size

    @property
    def serious(self) -> bool:
        """Whether it failed by enough to change a conclusion."""
        return not self.passed and self.size >= self._misfit.limit

    def plot(self) -> "Figure":
        return self._draw()

    def __repr__(self) -> str:
        return self.verdict


class Checks(Mapping[str, Check]):
    """A fit's checks, by name."""

    def __init__(self, checks: Mapping[str, Check]) -> None:
        self._checks = dict(checks)

    def __getitem__(self, name: str) -> Check:
        if name not in self._checks:
            raise KeyError(f"There is no check {name!r}. {suggest(name, self._checks)}")
        return self._checks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._checks)

    def __len__(self) -> int:
        return len(self._checks)

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.values())

    @property
    def serious(self) -> bool:
        """Whether any failed by enough to change a conclusion."""
        return any(check.serious for check in self.values())

    def summary(self) -> pd.DataFrame:
        columns = ["passed", "p_value", "verdict", "size", "serious"]
        rows = [[getattr(check, column) for column in columns] for check in self.values()]
        return pd.DataFrame(rows, pd.Index(list(self), name="check"), columns)

    @property
    def _verdict(self) -> str:
        if self.passed:
            return f"The model reproduces the data in all {len(self)} posterior predictive checks."
        failed = {name.replace("_", " "): check for name, check in self.items() if not check.passed}
        text = f"The model fails {len(failed)} of {len(self)} posterior predictive checks: {listing(failed)}"
        if not self.serious:
            return f"{text}; but by too little to change a conclusion."
        stakes = [
            f"{check._stake} ({name}: a misfit of {check.size:.0%})" for name, check in failed.items() if check.serious
        ]
        slight = [name for name, check in failed.items() if not check.serious]
        return f"{text}. That could change {'; '.join(stakes)}." + f" Too slight to matter: {listing(slight)}." * bool(
            slight
        )

    def __repr__(self) -> str:
        return "\n".join([self._verdict, *(f"  {name}: {check.verdict}" for name, check in self.items())])

    def _repr_html_(self) -> str:
        return display.panel(self._verdict, rows=[(name, check.verdict) for name, check in self.items()])


class Tally(NamedTuple):
    """One panel's counts, as (group, 1 + replicate) with the data's first. `axis` says what the groups are."""

    panel: str
    axis: str
    groups: Sequence[Any]
    counts: np.ndarray


def _beside(observed: np.ndarray, replicates: np.ndarray) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(replicates, [0.025, 0.975], axis=1, method="inverted_cdf")
    below = ((replicates < observed[:, None]).mean(axis=1) + (replicates <= observed[:, None]).mean(axis=1)) / 2
    return {
        "observed": observed,
        "expected": replicates.mean(axis=1),
        "lower": lower,
        "upper": upper,
        "quantile": below,
    }


def _standardised(values: np.ndarray, least: float) -> np.ndarray:
    return (values - values.mean(axis=-1, keepdims=True)) / np.maximum(values.std(axis=-1, keepdims=True), least)


def _p_value(replicates: np.ndarray, observed: np.ndarray) -> float:
    return float((1 + (replicates >= observed).sum()) / (1 + len(replicates)))


def _figure(kind: str, *arguments: Any) -> "Figure":
    from jaxocc.results.plots import checks

    return getattr(checks, kind)(*arguments)


def relative_misfit(tally: Tally) -> Misfit:
    """The root mean square of the groups' relative errors, weighted by their counts, less what chance would give."""
    observed, replicates = tally.counts[:, 0], tally.counts[:, 1:]
    expected = replicates.mean(axis=1)
    excess = ((observed - expected) ** 2 - replicates.var(axis=1)) / np.maximum(expected, 1)
    size = float(np.sqrt(max(excess.sum(), 0) / max(expected.sum(), 1)))
    return Misfit(size, _SERIOUS_SHARE, f"Beyond chance, the counts are off by about {size:.0%}")


def too_narrow(inflation: float) -> Misfit:
    """From the ratio of a true variance to the model's."""
    size = abs(max(inflation, 0) ** 0.5 - 1)
    way = "wider" if inflation > 1 else "narrower"
    return Misfit(size, _SERIOUS_WIDENING, f"Some intervals should be about {size:.0%} {way}")


def _largest_gap(table: pd.DataFrame, gaps: np.ndarray) -> str:
    outside = ((table["observed"] < table["lower"]) | (table["observed"] > table["upper"])).to_numpy()
    worst = table.iloc[np.where(outside, np.abs(gaps), -1).argmax()]
    if not outside.any():
        return f"For {worst['panel']} there are many small gaps, and no large one."
    expected = f"{worst['lower']:,.0f}" + f" to {worst['upper']:,.0f}" * bool(worst["upper"] > worst["lower"])
    return (
        f"The largest gap is for {worst['panel']}, with {worst['axis']} {worst['group']}: "
        f"{worst['observed']:,.0f} observed, and {expected} expected."
    )


def check_counts(
    tallies: Sequence[Tally],
    what: str,
    by: str,
    advice: str | Callable[[Tally], str],
    xy: np.ndarray | None = None,
    *,
    stake: str = "the estimates",
    gauge: Callable[[Tally], Misfit] = relative_misfit,
) -> Check:
    """Whether counts lie as near the replicates' mean as replicates do. With `xy`, the groups are places.

    Of the panels that fail, the verdict speaks of the one whose misfit is largest.
    """
    gaps = [_standardised(np.sqrt(each.counts.astype(float)), 0.25) for each in tallies]  # the root evens the variance
    scores = _standardised(np.array([np.linalg.norm(each, axis=0) for each in gaps]), 0.25)
    p_values, order = (
        [_p_value(scores.max(axis=0)[1:], each) for each in scores[:, 0]],
        np.argsort(-scores[:, 0], kind="stable"),
    )
    misfits = {n: gauge(tallies[n]) for n in order if p_values[n] < LEVEL or n == order[0]}
    worst, p_value = max(misfits, key=lambda n: misfits[n].size), min(p_values)
    where = {} if xy is None else dict(zip("xy", xy.T, strict=True))
    parts = [
        pd.DataFrame({"panel": panel, "axis": axis, "group": groups, **where, **_beside(counts[:, 0], counts[:, 1:])})
        for panel, axis, groups, counts in tallies
    ]
    verdict = f"Passed: the {what} {by} are as the model expects (p = {p_value:.2f})."
    if p_value < LEVEL:
        verdict = (
            f"FAILED: the {what} {by} are not as the model expects (p = {p_value:.3f}). "
            f"{_largest_gap(parts[worst], gaps[worst][:, 0])} {misfits[worst].judged(stake)} "
            f"{advice if isinstance(advice, str) else advice(tallies[worst])}"
        )
    shown = [parts[n] for n in dict.fromkeys([worst, *order])][:MOST_PANELS]
    draw = partial(_figure, "regions" if where else "against_replicates", shown, what)
    return Check(p_value, verdict, pd.concat(parts, ignore_index=True), draw, misfits[worst], stake)


class Correlogram:
    """Moran's I among each place's nearest neighbours, its next nearest, and so on."""

    FEWEST = 2 * _RANKS[0][1]

    def __init__(self, xy: np.ndarray) -> None:
        ranks = [(first, stop) for first, stop in _RANKS if 2 * stop <= len(xy)]
        distance, near = KDTree(xy).query(xy, k=ranks[-1][1] + 1)
        itself = near == np.arange(len(xy))[:, None]
        others = np.argsort(itself, axis=1, kind="stable")[:, :-1]  # places may coincide
        distance, near = (np.take_along_axis(each, others, axis=1) for each in (distance, near))
        self.distances = [rounded(np.median(distance[:, first:stop])) for first, stop in ranks]
        self.graphs = []
        for first, stop in ranks:
            index = near[:, first:stop].ravel()
            weights = np.full(len(index), 1 / (stop - first), np.float32)
            self.graphs.append(
                sparse.csr_array((weights, index, np.arange(0, len(index) + 1, stop - first)), (len(xy),) * 2)
            )

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        """From (place, layer, draw) to (class, draw)."""
        flat, shape = residuals.reshape(len(residuals), -1), residuals.shape
        sums = [np.einsum("pld,pld->d", residuals, (graph @ flat).reshape(shape)) for graph in self.graphs]
        return np.array(sums, float) / np.maximum(np.einsum("pld,pld->d", residuals, residuals), 1e-12)


class Correlation(NamedTuple):
    """Residuals depend on the draw, so the data's correlation is (class, draw) just as the replicates' is."""

    panel: str
    distances: Sequence[str]
    observed: np.ndarray
    replicated: np.ndarray


def check_correlation(found: Sequence[Correlation], advice: str) -> Check:
    """Whether neighbours' residuals are more alike than in the replicates."""
    scores = np.array([np.stack([each.observed, each.replicated]).mean(axis=1) for each in found])
    scores /= np.maximum(scores[:, 1].std(axis=1), 1e-9)[:, None, None]
    p_value = _p_value(scores[:, 1].max(axis=0), scores[:, 0].max(axis=0))
    order = np.argsort(-scores[:, 0].mean(axis=1), kind="stable")
    parts = [
        pd.DataFrame({"panel": panel, "axis": "distance", "group": apart, **_beside(observed.mean(axis=1), replicated)})
        for panel, apart, observed, replicated in found
    ]
    # A mean's variance grows by the sum of a place's correlations with the others
    excess, stake = (found[order[0]].observed - found[order[0]].replicated).mean(axis=1), "which effects are clear"
    misfit = too_narrow(1 + max(excess @ np.diff(_RANKS).ravel()[: len(excess)], 0))
    verdict = f"Passed: neighbours' residuals are no more alike than the model expects (p = {p_value:.2f})."
    if p_value < LEVEL:
        worst = parts[order[0]].loc[lambda table: (table["observed"] - table["upper"]).idxmax()]
        verdict = (
            f"FAILED: neighbours' residuals are more alike than the model expects (p = {p_value:.3f}). For "
            f"{worst['panel']}, Moran's I at a distance of about {worst['group']} is {worst['observed']:.2g}, where "
            f"{worst['lower']:.2g} to {worst['upper']:.2g} is expected. {misfit.judged(stake)} {advice}"
        )
    draw = partial(_figure, "against_replicates", [parts[n] for n in order[:MOST_PANELS]], "Moran's I of residuals")
    return Check(p_value, verdict, pd.concat(parts, ignore_index=True), draw, misfit, stake)
