"""Multistate's part of the report."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.errors import JaxoccWarning, counted
from jaxocc.inference.convergence import diagnose
from jaxocc.multistate import derived, identification, results
from jaxocc.multistate.identification import stacked
from jaxocc.plots import communities, figures
from jaxocc.plots.report import Picture, Section

_QUANTITIES = {"turnover_time": "Mean turnover time", "damping_ratio": "Damping ratio"}
_ROUGH_RHAT = 1.1  # enough to place a point on a figure


def sections(fit: Any) -> list[Section]:
    model = fit.model
    # The maps and the matrix are of the quadrat whose readings are most varied
    tallies = np.array(
        [np.bincount(each[each >= 0], minlength=model._data.states) for each in model._data.quadrats.readings]
    )
    shown = int(((tallies + 1) / tallies.sum(axis=1, keepdims=True)).prod(axis=1).argmax())
    weak = identification.unidentified(fit)
    listed = ["These reflect their priors as much as the readings.", weak.set_index(weak.columns[0])]
    return [
        Section("Transitions", _transitions(fit, shown)),
        Section("Community dynamics", _dynamics(fit)),
        Section("True states", [_maps(fit, shown)]),
        *([Section("What the data say little about", listed)] if len(weak) else []),
    ]


def _of(fit: Any, quadrat: int) -> str:
    names = fit.model._source._quadrats
    return "" if names is None else f" in quadrat {names[quadrat]}"


def _transitions(fit: Any, shown: int) -> list[Any]:
    model, states = fit.model, fit.model._source._states
    draws, counted_ = stacked(model, fit.posterior, "transition"), results.naive(model)["transition"]
    values = xr.DataArray(derived.spatial_median(draws[:, shown]), {"to": list(states), "from": list(states)})
    where = ", shared by all quadrats" if model._data.shared else _of(fit, shown)
    caption = (
        f"The chance of moving from the state in a column to the state in a row, in a time of {model._source._step:g}"
        f"{where}: the posterior's spatial median. Each column sums to 1."
    )
    rows = []
    for quadrat in [shown] if model._data.shared else range(draws.shape[1]):
        low, high = np.quantile(draws[:, quadrat], [0.025, 0.975], axis=0)
        middle = derived.spatial_median(draws[:, quadrat])
        for start, end in np.ndindex(middle.shape):
            name = "all" if model._data.shared or not model._data.named else model._source._quadrats[quadrat]
            numbers = (each[end, start] for each in (middle, low, high, counted_[quadrat]))
            rows.append((name, states[start], states[end], *numbers))
    table = pd.DataFrame(rows, columns=["Quadrat", "From", "To", "Estimate", "Lower", "Upper", "Naive"])
    table = table if model._data.named else table.drop(columns="Quadrat")
    return [
        Picture(figures.matrix(values, "Transition probability", (0, 1), ("To state", "From state")), caption),
        "Every transition, with its 95% interval. The naive estimate takes each reading as true, and counts only "
        "surveys that are one step apart.",
        table.set_index(table.columns[0]),
    ]


def _brief_nonspatial(fit: Any) -> Any:
    """The non-spatial fit if there is one, or else a run long enough to plot."""
    if (other := fit.__dict__.get("_nonspatial")) is not None or fit._header["run"]["out_of_time"]:
        return other
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxoccWarning)  # the figure leaves out, and counts, what has not settled
        model = results.without_kernel(fit.model)
        half = model._default_warmup(True) // 2  # and never longer than the fit itself
        warmup = min(half, fit._header["run"]["warmup"])
        draws = min(2 * half if len(model._members) > 1 else 5 * half, fit.posterior.sizes["draw"])
        return model.fit(fit.seed, chains=2, warmup=warmup, draws=draws, progress=False)


def _dynamics(fit: Any) -> list[Any]:
    model, note = fit.model, ""
    fits = {"Non-spatial": fit} if model._kernel == "none" else {"Non-spatial": _brief_nonspatial(fit), "Spatial": fit}
    count = 1 if model._data.shared else len(model._members)
    naive, unsettled = results.naive(model), np.zeros(count, bool)
    values = {}
    for name, title in _QUANTITIES.items():
        values[title] = {"Naive": np.stack([naive[name][:count], *np.full((2, count), np.nan)])}
        for label, each in fits.items():
            ends = np.full((3, count), np.nan)
            if each is not None:
                draws = stacked(model, each.posterior, name)[:, :count]
                ends = np.quantile(draws, [0.5, 0.025, 0.975], axis=0)
                if each is not fit:
                    rough = ~(
                        diagnose(draws.T.reshape(count, each.posterior.sizes["chain"], -1))["r_hat"] <= _ROUGH_RHAT
                    )
                    ends[:, rough], unsettled = np.nan, unsettled | rough
            values[title][label] = ends
    if fits["Non-spatial"] is None:
        note = " Time ran out, so the non-spatial model was not fitted."
    elif model._kernel != "none":
        note = " The non-spatial points may come from a short run; `fit.compare_estimators()` runs it to convergence."
        if unsettled.any():
            note += (
                f" Those with R-hat above {_ROUGH_RHAT} are left out, in {counted(int(unsettled.sum()), 'quadrat')}."
            )
    names = model._source._quadrats if model._data.named and not model._data.shared else ["all points"]
    caption = (
        "How long a point keeps its state at equilibrium, and how fast the community returns to equilibrium: medians "
        f"and 95% intervals. Resampling error makes the naive estimate seem faster on both counts.{note}"
    )
    table = results.estimates(fit).query("parameter != 'transition'").drop(columns=["from_state", "to_state"])
    table = table.dropna(axis=1, how="all").fillna({"state": "", "axis": ""})
    return [
        Picture(communities.estimators(list(names), values), caption),
        "Point estimates with 95% intervals: the spatial median for compositions, and the mode for the rest.",
        table.set_index(table.columns[0]),
    ]


def _maps(fit: Any, shown: int) -> Picture:
    model, census, running = fit.model, fit.model._source, fit._groups["running"]
    members, time = model._members[shown], np.flatnonzero(model._surveyed[shown])[-1]
    readings = model._data.quadrats.readings[shown]
    tile, slot = np.divmod(model._slot[members], readings.shape[-1])
    local, chances = (
        running[name].to_numpy()[0, shown][tile, time, :, slot] for name in ("local", "state_probability")
    )
    read = (readings[tile, time, :, slot][..., None] == np.arange(model._data.states)).any(axis=1)
    figure = communities.dominance(census._xy[members], list(census._states), local, read, chances.argmax(axis=1))
    marks = " A dot without a cross is probably a resampling error." if figure.legends else ""
    return Picture(
        figure,
        f"The last survey{_of(fit, shown)}, at time {census._times[time]}. The brighter a square, the more of that "
        f"point's neighbourhood the state holds (posterior mean).{marks}",
    )
