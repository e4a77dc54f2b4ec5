"""How well a model predicts data that it has not seen: WAIC, PSIS-LOO and cross-validation."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jaxocc import display
from jaxocc.errors import InputError, counted

# Some units' numbers; their (unit, draw) log likelihoods; and then those of each source's results alone
Blocks = Iterable[tuple[np.ndarray, ...]]
FEWEST_DRAWS = 30
_NAMES = {"waic": "WAIC", "loo": "PSIS-LOO", "kfold": "Cross-validation"}
_INSTEAD = "Prefer `fit.kfold()`."


class Units(NamedTuple):
    """What is scored. Each lies at a place, and a place's units are held out together."""

    noun: str
    labels: pd.DataFrame
    place: np.ndarray
    xy: np.ndarray | None  # by place
    data: str  # a digest of what was observed
    sources: Mapping[str, np.ndarray] = {}  # the units with results from each


def digest(*parts: pd.DataFrame) -> str:
    hashes = (pd.util.hash_pandas_object(part, index=False).to_numpy().tobytes() for part in parts)
    return hashlib.sha256(b"".join(hashes)).hexdigest()


@dataclass(frozen=True, repr=False, eq=False)
class Score:
    """The expected log predictive density, `elpd`: higher is better. `pointwise` has a row for each unit."""

    method: str
    pointwise: pd.DataFrame
    warnings: tuple[str, ...]
    _noun: str
    _data: str
    _sources: tuple[str, ...] = ()

    @property
    def elpd(self) -> float:
        return float(self.pointwise["elpd"].sum())

    @property
    def se(self) -> float:
        return _error_of_sum(self.pointwise["elpd"])

    @property
    def p(self) -> float:
        """The effective number of parameters. Cross-validation has none."""
        return float(self.pointwise["p"].sum()) if "p" in self.pointwise else np.nan

    @property
    def deviance(self) -> float:
        """-2 `elpd`, on which scale WAIC is often quoted: lower is better."""
        return -2 * self.elpd

    @property
    def by_source(self) -> pd.DataFrame:
        """How well each source's results are predicted by themselves: its `units`, `elpd` and `se`."""
        if not self._sources:
            raise InputError("This model has no `source`, so there is only the one score.")
        each = [self.pointwise[f"elpd_{name}"].dropna() for name in self._sources]
        rows = [(len(values), values.sum(), _error_of_sum(values)) for values in each]
        return pd.DataFrame(rows, pd.Index(self._sources, name="source"), ["units", "elpd", "se"])

    def __repr__(self) -> str:
        size = f"; {self.p:,.1f} effective parameters" if "p" in self.pointwise else ""
        over = counted(len(self.pointwise), self._noun)
        line = f"{_NAMES[self.method]}: elpd {self.elpd:,.1f} (se {self.se:,.1f}) over {over}{size}"
        rows = self.by_source.itertuples(name=None) if self._sources else ()
        parts = (
            f"  {name}: {elpd:,.1f} (se {se:,.1f}) over {counted(units, self._noun)}" for name, units, elpd, se in rows
        )
        return "\n".join([line, *parts, *self.warnings])

    def _repr_html_(self) -> str:
        return display.panel(*repr(self).split("\n"))


def _error_of_sum(values: pd.Series) -> float:
    return float(np.sqrt(len(values) * values.var(ddof=0)))


def log_mean(log_likelihood: np.ndarray) -> np.ndarray:
    return logsumexp(log_likelihood, axis=1) - np.log(log_likelihood.shape[1])


def _waic(values: np.ndarray, *sources: np.ndarray) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    elpd, *parts = (log_mean(each) - each.var(axis=1, ddof=1) for each in (values, *sources))
    return {"elpd": elpd, "p": values.var(axis=1, ddof=1)}, parts


def _loo(values: np.ndarray, *sources: np.ndarray) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    """A unit is left out whole, so its sources share its weights."""
    from arviz_stats.base import array_stats

    weights, shape, ordered = -values, np.full(len(values), np.nan), np.sort(values)
    varied = ordered[:, 4] > ordered[:, 0]  # a flat tail needs no smoothing, and ArviZ refuses one
    if varied.any():
        with np.errstate(all="ignore"):
            weights[varied], shape[varied] = array_stats.psislw(values[varied])
    elpd, *parts = (logsumexp(weights + each, axis=1) - logsumexp(weights, axis=1) for each in (values, *sources))
    return {"elpd": elpd, "p": log_mean(values) - elpd, "pareto_k": shape}, parts


def held_out(values: np.ndarray, *sources: np.ndarray) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
    return {"elpd": log_mean(values)}, [log_mean(each) for each in sources]


def pointwise(estimator: Callable[..., Any], units: Units, blocks: Blocks) -> pd.DataFrame:
    """A row for each unit in the blocks. A source's column is empty where it has no results."""
    parts = []
    for which, *values in blocks:
        whole, by_source = estimator(*values)
        pairs = zip(units.sources.items(), by_source, strict=True)
        own = {f"elpd_{name}": np.where(has[which], each, np.nan) for (name, has), each in pairs}
        parts.append(pd.DataFrame(whole | own, which))
    return pd.concat(parts)


def estimate(method: str, units: Units, blocks: Blocks, draws: int, warnings: Sequence[str]) -> Score:
    """WAIC or LOO, holding only one block of the log likelihood at a time."""
    if draws < FEWEST_DRAWS:
        raise InputError(f"{_NAMES[method]} needs at least {FEWEST_DRAWS} draws, not {draws}. Use `fit.extend()`.")
    table = units.labels.join(pointwise({"waic": _waic, "loo": _loo}[method], units, blocks))
    column, limit = ("p", 0.4) if method == "waic" else ("pareto_k", min(0.7, 1 - 1 / np.log10(draws)))
    if doubtful := int((table[column] > limit).sum()):
        problem = (
            f"{_NAMES[method]} is unreliable for {doubtful:,} of {counted(len(table), units.noun)}, whose {column} "
            f"is above {limit:.2g}."
        )
        warnings = [*warnings, f"{problem} {_INSTEAD}" if doubtful > 0.01 * len(table) else problem]
    return Score(method, table, tuple(warnings), units.noun, units.data, tuple(units.sources))


def require_same_data(data: Mapping[str, tuple[int, str]], noun: str) -> None:
    """`data` is each model's number of units and its digest."""
    (first, ours), *others = data.items()
    for name, theirs in others:
        if theirs[1] != ours[1]:
            how = f"{ours[0]:,} and {counted(theirs[0], noun)}" if ours[0] != theirs[0] else "other results or visits"
            raise InputError(
                f"{first!r} and {name!r} were fitted to different data ({how}), so they cannot be compared. Use the "
                "same species and rows for both. A covariate with missing values leaves rows out: print each model."
            )


def ranking(scores: Mapping[str, Score]) -> pd.DataFrame:
    """The best first. A difference's standard error comes from the units' own differences."""
    first = next(iter(scores.values()))
    if len({each._noun for each in scores.values()}) > 1 and len({each._data for each in scores.values()}) == 1:
        raise InputError("Some of these scores are of whole sites, and some of site-seasons. Give all `by_site=True`.")
    require_same_data({name: (len(each.pointwise), each._data) for name, each in scores.items()}, first._noun)
    if len({each.method for each in scores.values()}) > 1:
        raise InputError("These scores come from different methods. Use one of `waic`, `loo` and `kfold` for all.")
    if first.method == "kfold" and any(
        not s.pointwise["fold"].equals(first.pointwise["fold"]) for s in scores.values()
    ):
        raise InputError("These scores used different folds. Give `kfold` the same arguments for every fit.")
    order = sorted(scores, key=lambda name: -scores[name].elpd)
    rows = []
    for each in (scores[name] for name in order):
        gap = each.pointwise["elpd"] - scores[order[0]].pointwise["elpd"]
        rows.append((each.elpd, each.se, each.p, gap.sum(), _error_of_sum(gap), " ".join(each.warnings)))
    return pd.DataFrame(rows, pd.Index(order, name="model"), ["elpd", "se", "p", "elpd_diff", "diff_se", "warning"])
