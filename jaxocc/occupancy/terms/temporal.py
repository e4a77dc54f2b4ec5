"""`rw(season)`, `ar1(season)` and `gp(season)`: processes over a few points in time."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from jaxocc.errors import InputError, listing
from jaxocc.formulas.arguments import column_name
from jaxocc.latent import temporal
from jaxocc.latent.design import Design
from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.latent.term import Naming
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.setting import Setting
from jaxocc.occupancy.terms.term import FormulaTerm, formula_function
from jaxocc.readers.tables import Table
from jaxocc.spatial.kernels import JITTER, Kernel, Layout, correlation
from jaxocc.spatial.knots import KnotField, exact_field
from jaxocc.surveys import new_rows

MOST_STEPS = 300  # from the first time, to one that is predicted
_MOST_TIMES = 500


def time_codes(table: Table, column: str, labels: pd.Index, needed: bool = True) -> np.ndarray:
    """Each row's fitted time, or -1. Only numbered times, and several of them, say anything about another."""
    if needed:
        new_rows.require(table, column, f"which the {'seasonal' if column == 'season' else 'temporal'} effect needs")
    elif column not in table:
        return np.zeros(len(table.frame), int)
    if pd.api.types.is_numeric_dtype(labels) and len(labels) > 1:
        return labels.astype(float).get_indexer(table.numbers(column))
    return new_rows.known_codes(table, column, labels, f"It can predict only {listing(labels, 20)}.")


class Times:
    """The distinct values of a column, in order."""

    def __init__(self, setting: Setting, text: str) -> None:
        self.column = column = column_name(text, setting.formula)
        if column == "season":
            self.labels, self.values, self.dim = setting.context.chosen.seasons, setting.context.times, column
        else:
            self.values, self.dim = np.unique(setting.table.numbers(column)), f"{setting.name}_time"
            self.labels = pd.Index(self.values if (self.values % 1).any() else self.values.astype(int))
        if len(self.values) < 2:
            raise InputError(f"{column!r} has only one value, so nothing can change with it. Remove the term.")
        if len(self.values) > _MOST_TIMES:
            raise InputError(f"{column!r} has over {_MOST_TIMES} distinct values. Round it, or write s({text}).")

    def codes(self, table: Table) -> np.ndarray:
        return time_codes(table, self.column, self.labels)

    def rows(self) -> Rows:
        return Rows(Table(pd.DataFrame({self.column: self.labels}), "the times"))

    def whole_step(self) -> float:
        """The longest step of which every gap is a whole number."""
        gaps = np.diff(self.values)
        step = gaps.min() if (gaps % 1).any() else float(np.gcd.reduce(gaps.astype(int)))
        if np.abs(gaps / step - np.round(gaps / step)).max() > 1e-6:
            shown = listing(f"{gap:g}" for gap in np.unique(gaps))
            raise InputError(
                f"an autoregression needs whole steps, but {self.column!r} has gaps such as {shown}. "
                "Round it, or use rw() or gp() over it."
            )
        return float(step)

    def coarse_to_fine(self, kernel: Kernel, layout: Layout) -> KnotField:
        """The times as knots, scaled to an extent of 1."""
        return exact_field(kernel, np.round((self.values - self.values[0]) / np.ptp(self.values), 10)[:, None], layout)


class Temporal(FormulaTerm):
    def __init__(self, setting: Setting, time: str) -> None:
        super().__init__(setting)
        self.times = times = Times(setting, time)
        self.groups, self.dims, self.coords = [times.column], (times.dim,), {times.dim: times.labels}
        daily = not (times.values % 1).any() and np.ptp(times.values) < MOST_STEPS / 2
        self.step = 1.0 if daily else float(np.diff(times.values).min())

    def common(self, *others: Hyperparameter) -> dict[str, Any]:
        """What every such latent term is given."""
        name, hyperparameters = self.setting.name, (self.setting.sd(), *others)
        return {
            "name": name,
            "size": len(self.times.values),
            "naming": Naming(name, f"{name}_effect"),
            "hyperparameters": hyperparameters,
        }

    @abstractmethod
    def covariance(self, apart: np.ndarray, hyperparameters: Mapping[str, float]) -> np.ndarray:
        """Between times that are so far apart, at an sd of 1."""

    def design(self, rows: Rows) -> Design:
        return Design(level=self.times.codes(rows.table).astype(np.int32), levels=len(self.times.values))

    def shown(self) -> Rows:
        return self.times.rows()

    def at(self, draws: Draws, rows: Rows) -> Effect:
        """New times are drawn in a fixed order, so that each draw is one path whatever is asked for."""
        values, codes, times = draws.values, self.times.codes(rows.table), self.times.values
        if (new := codes < 0).any():
            most = max(MOST_STEPS, int(2 * np.ptp(times) / self.step) if len(times) > MOST_STEPS / 2 else 0)
            wanted = new_rows.steps_from(rows.table, self.times.column, times[0], self.step, new, most)
            fitted, steps = (times - times[0]) / self.step, np.arange(-most, most + 1)
            steps = steps[np.abs(steps[:, None] - fitted).min(axis=1) > 1e-6]
            steps = steps[np.argsort(np.maximum(-steps, steps - fitted[-1]).clip(0), kind="stable")]
            place = pd.Index(steps).get_indexer(wanted)
            codes = np.where(new, len(times) + place, codes)
            values = self._extended(draws, self.step * np.concatenate([fitted, steps[: place[new].max() + 1]]))
        return lambda some: values[codes[some]]

    def _extended(self, draws: Draws, times: np.ndarray) -> np.ndarray:
        """At the fitted times, and then at the others given those."""
        known, apart, paths = len(draws.values), np.abs(times[:, None] - times), []
        for draw, fresh in enumerate(draws.sample.path_noise(draws.purpose, len(times) - known)[:, 0].T):
            hyperparameters = {label: each[draw] for label, each in draws.hyperparameters.items()}
            root = np.linalg.cholesky(self.covariance(apart, hyperparameters))
            white = linalg.solve_triangular(root[:known, :known], draws.values[:, draw], lower=True)
            paths.append(root @ np.concatenate([white, hyperparameters["sd"] * fresh]))
        return np.column_stack(paths)


@formula_function("rw")
class RandomWalk(Temporal):
    def __init__(self, setting: Setting, time: str) -> None:
        super().__init__(setting, time)
        self.description = f"a random walk, with the sd of a step of {self.step:g}"
        self.latent = temporal.RandomWalk(**self.common(), gaps=np.diff(self.times.values) / self.step)

    def covariance(self, apart: np.ndarray, hyperparameters: Mapping[str, float]) -> np.ndarray:
        """A walk that began so long ago that its level is as good as unknown."""
        return (1e6 * apart.max() - apart / 2) / self.step


@formula_function("ar1")
class AR1(Temporal):
    def __init__(self, setting: Setting, time: str) -> None:
        super().__init__(setting, time)
        self.step = self.times.whole_step()
        self.description = f"a first-order autoregression, in steps of {self.step:g}"
        common = self.common(setting.context.priors.correlation(setting.name, -1))
        self.latent = temporal.AR1(**common, gaps=np.round(np.diff(self.times.values) / self.step))

    def covariance(self, apart: np.ndarray, hyperparameters: Mapping[str, float]) -> np.ndarray:
        return hyperparameters["correlation"] ** np.round(apart / self.step)


class GaussianProcess(Temporal):
    def __init__(self, setting: Setting, time: str, *, kernel: Kernel = "squared_exponential") -> None:
        super().__init__(setting, time)
        self.kernel, self.description = kernel, f"a Gaussian process; {kernel} kernel"
        knots = self.times.coarse_to_fine(kernel, setting.layout)
        setting.store(knots.layout)
        common = self.common(setting.context.priors.length(setting.name, np.ptp(self.times.values), 1 / 3, 0.2))
        self.latent = temporal.GaussianProcess(**common, kernel=kernel, apart=knots.apart, order=knots.nearest[0])

    def covariance(self, apart: np.ndarray, hyperparameters: Mapping[str, float]) -> np.ndarray:
        return correlation(self.kernel, apart, hyperparameters["length"]) + JITTER * np.eye(len(apart))

    @property
    def kind(self) -> Hashable:
        return GaussianProcess, self.kernel
