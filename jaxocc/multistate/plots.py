"""Multistate's `fit.plot`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jaxocc.engine.convergence import diagnose
from jaxocc.errors import InputError, checked, listing
from jaxocc.multistate import contrasts, derived, projection, results
from jaxocc.multistate.analysis import MultistateAnalysis
from jaxocc.multistate.identification import stacked
from jaxocc.multistate.structure import Structure
from jaxocc.results.plots import communities, figures
from jaxocc.results.plotting import Plots
from jaxocc.results.prediction import curve
from jaxocc.results.result import Result
from jaxocc.surveys.new_rows import codes_among

ROUGH_RHAT = 1.1  # enough to place a point on a figure
_MOST_PANELS, _MOST_MOVES = 8, 36
_QUANTITIES = {"turnover_time": "Mean turnover time", "damping_ratio": "Damping ratio"}


def most_varied(structure: Structure) -> int:
    """The quadrat that a figure shows unless told otherwise."""
    data = structure.data
    tallies = np.array([np.bincount(each[each >= 0], minlength=data.states) for each in data.quadrats.readings])
    return int(((tallies + 1) / tallies.sum(axis=1, keepdims=True)).prod(axis=1).argmax())


class MultistatePlots(Plots[MultistateAnalysis]):
    def __init__(self, result: Result[MultistateAnalysis], nonspatial: Callable[[], xr.Dataset | None]) -> None:
        """`nonspatial` gives the posterior of the model without a kernel, if it can be had."""
        super().__init__(result)
        self._structure, self._nonspatial = result.analysis.structure, nonspatial

    def _quadrat(self, label: Any) -> int:
        return most_varied(self._structure) if label is None else results.chosen_quadrats(self._structure, label)[0]

    def _titled(self, figure: Any, number: int, *more: str) -> Figure:
        names = self._structure.quadrats
        if title := ", ".join([*([] if names is None else [f"quadrat {names[number]}"]), *more]):
            lines = figure.get_supxlabel(), figure.label(figures.sentence(title), figure.get_figwidth() - 1)
            figure.supxlabel("\n".join(filter(None, lines)), fontsize=10)
            figure.grow(down=0.2)
        return figure

    @checked
    def transitions(self, quadrat: Any = None) -> Figure:
        """The transition matrix: of one quadrat, by default the one with the most varied readings."""
        number, states = self._quadrat(quadrat), list(self._structure.census._states)
        middle = derived.spatial_median(stacked(self._structure, self._result.posterior, "transition")[:, number])
        values = xr.DataArray(middle, {"to": states, "from": states})
        figure = figures.matrix(values, "Transition probability", (0, 1), ("To state", "From state"))
        return figure if self._structure.one_matrix else self._titled(figure, number)

    def estimators(self) -> Figure:
        """Turnover time and damping ratio in each quadrat, by the naive, non-spatial and spatial estimators."""
        return self._estimators()[0]

    def _estimators(self) -> tuple[Figure, int | None]:
        """Also how many quadrats' non-spatial points had not settled, or None if time did not allow them."""
        own, structure = self._result.posterior, self._structure
        fits = (
            {"Non-spatial": own} if structure.kernel == "none" else {"Non-spatial": self._nonspatial(), "Spatial": own}
        )
        count = 1 if structure.one_matrix else len(structure.members)
        naive, unsettled, values = results.naive(structure), np.zeros(count, bool), {}
        for name, title in _QUANTITIES.items():
            values[title] = {"Naive": np.stack([naive[name][:count], *np.full((2, count), np.nan)])}
            for label, each in fits.items():
                ends = values[title][label] = np.full((3, count), np.nan)
                if each is not None:
                    draws = stacked(structure, each, name)[:, :count]
                    ends[:] = np.quantile(draws, [0.5, 0.025, 0.975], axis=0)
                    if each is not own:
                        r_hat = diagnose(draws.T.reshape(count, each.sizes["chain"], -1))["r_hat"]
                        ends[:, ~(r_hat <= ROUGH_RHAT)], unsettled = np.nan, unsettled | ~(r_hat <= ROUGH_RHAT)
        names = structure.quadrats if structure.data.named and not structure.one_matrix else ["all points"]
        return communities.estimators(list(names), values), None if fits["Non-spatial"] is None else int(
            unsettled.sum()
        )

    @checked
    def states(self, quadrat: Any = None, time: Any = None) -> Figure:
        """Maps of the readings, the true states and the local composition at one survey, by default the last."""
        structure, census, number = self._structure, self._structure.census, self._quadrat(quadrat)
        surveys, members = np.flatnonzero(structure.surveyed[number]), structure.members[number]
        place = -1 if time is None else codes_among(pd.Series([time]), census._times[surveys])[0]
        if time is not None and place < 0:
            raise InputError(
                f"There is no survey at time {time!r}. Choose from: {listing(census._times[surveys], 30)}."
            )
        readings, survey, running = (
            structure.data.quadrats.readings[number],
            surveys[place],
            self._result.record.running,
        )
        tile, slot = np.divmod(structure.slot[members], readings.shape[-1])
        local, chances = (
            running[name].to_numpy()[0, number][tile, survey, :, slot] for name in ("local", "state_probability")
        )
        read = np.any(readings[tile, survey, :, slot][..., None] == np.arange(structure.data.states), axis=1)
        figure = communities.dominance(census._xy[members], list(census._states), local, read, chances.argmax(axis=1))
        return self._titled(figure, number, f"time {census._times[survey]}")

    @checked
    def composition(
        self, quadrat: Any = None, until: float | None = None, *, at: dict[str, Any] | None = None
    ) -> Figure:
        """Each state's share of the points, from the first survey `until` a time, or for twice the surveys' span.

        `at` sets covariates from the last survey on.
        """
        projection.require_choosable(self._structure, at := at or {})
        structure, census, number = self._structure, self._structure.census, self._quadrat(quadrat)
        first, last = census._times[structure.surveyed[number]][[0, -1]]
        if (steps := round(((2 * last - first if until is None else until) - first) / census._step)) < 1:
            raise InputError(f"`until` must be after the first survey, at time {first}.")
        rows = pd.DataFrame({"time": first + census._step * np.unique(np.linspace(0, steps, 100).round())})
        if structure.data.named:
            rows["quadrat"] = structure.quadrats[number]
        table = curve(self._result, rows.assign(**at))
        parts = [
            (str(state), part[["time", "mean", "sd", "lower", "upper"]])
            for state, part in table.groupby("state", sort=False)
        ]
        figure = figures.band(parts, "Time (projected after the dotted line)", "Share of points")
        for axes in figure.axes:
            axes.axvline(last, color="0.4", linestyle=":")
        return self._titled(figure, number, *(f"then {name} = {value}" for name, value in at.items()))

    @checked
    def projection(self, time: float, quadrat: Any = None, *, at: dict[str, Any] | None = None) -> Figure:
        """Maps of each state's chance of holding each point, at a time after the last survey: see `fit.project`."""
        structure, number, states = self._structure, self._quadrat(quadrat), list(self._structure.census._states)
        label = structure.quadrats[number] if structure.data.named else None
        table = results.projected(structure, self._result.record, time, label, at or {})
        figure = communities.dominance(table[["x", "y"]].to_numpy(), states, table.iloc[:, -len(states) :].to_numpy())
        return self._titled(
            figure, number, f"time {time:g}", *(f"{name} = {each}" for name, each in (at or {}).items())
        )

    @checked
    def contrast(self, by: str | dict[str, list[Any]] | None = None, *, at: dict[str, Any] | None = None) -> Figure:
        """The difference that a covariate makes to each transition: see `fit.contrast`."""
        structure, states = self._structure, self._structure.census._states
        name, values, draws = contrasts.compared(structure, self._result, by or contrasts.usual(structure), at or {})
        differences = (draws["transition"][1:] - draws["transition"][0]).mT[:_MOST_PANELS]
        differences = differences.reshape(*differences.shape[:2], -1)
        moves = np.array(
            [f"{start} to {end}" if start != end else f"{start} stays" for start in states for end in states]
        )
        clearest = np.argsort(-(np.abs(differences.mean(axis=1)) / (differences.std(axis=1) + 1e-12)).max(axis=0))
        shown = np.sort(clearest[:_MOST_MOVES])
        panels = [f"{name} {each}" for each in values[1 : 1 + _MOST_PANELS]]
        array = xr.DataArray(
            differences[None, ..., shown], {"panel": panels, "move": moves[shown]}, ("chain", "panel", "draw", "move")
        )
        some = f"\n(the {len(shown)} clearest of {len(moves)})" * (len(shown) < len(moves))
        return figures.intervals(array, "move", "panel", f"Difference in chance from {name} {values[0]}{some}")
