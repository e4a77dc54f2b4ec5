"""The findings, sections and methods."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.errors import counted
from jaxocc.multistate import contrasts, derived, identification, results
from jaxocc.multistate.identification import stacked
from jaxocc.multistate.plots import ROUGH_RHAT, MultistatePlots, most_varied
from jaxocc.multistate.report import effects
from jaxocc.multistate.structure import Structure
from jaxocc.results.plots.report import Picture, Section
from jaxocc.results.references import FUKAYA
from jaxocc.results.reporting import Narrative
from jaxocc.results.result import Result


def narrative(structure: Structure, result: Result, plot: MultistatePlots) -> Narrative:
    findings = [*effects.findings(structure, result), *_findings(structure, result.posterior)]
    sections = [*effects.sections(structure, result, plot), *_sections(structure, result.posterior, plot)]
    return Narrative(findings, sections, _methods(structure) + effects.methods(structure), [FUKAYA])


def _findings(structure: Structure, posterior: xr.Dataset) -> list[str]:
    def about(name: str, scale: float = 1, unit: str = "") -> str:
        draws = scale * stacked(structure, posterior, name)
        alike = draws.shape[1] == 1 or (structure.one_matrix and name == "turnover_time")
        middle, low, high = (
            np.quantile(draws[:, 0], [0.5, 0.025, 0.975])
            if alike
            else np.quantile(np.median(draws, axis=0), [0.5, 0, 1])
        )
        return (
            f"{middle:.3g}{unit} ({'95% interval' if alike else 'quadrats range from'} {low:.3g} to {high:.3g}{unit})"
        )

    counted_ = results.naive(structure)["turnover_time"]
    naive = (
        f" Taking every reading as true would give {np.median(counted_[known]):.3g}."
        if (known := np.isfinite(counted_)).any()
        else ""
    )
    held = ", with its neighbours held as they were" if structure.data.neighborhood else ""
    return [
        f"At equilibrium{held}, a point keeps its state for a time of about {about('turnover_time')}.{naive}",
        f"The share of readings that show a wrong state is about {about('misread_rate', 100, '%')}.",
    ]


def _methods(structure: Structure) -> str:
    lands = (
        "anywhere in its quadrat"
        if structure.kernel == "none"
        else f"nearby, under a Gaussian kernel ({structure.kernel})"
    )
    whose = (
        "one for all quadrats"
        if structure.one_matrix
        else "one for each quadrat"
        if structure.data.named
        else "one for all points"
    )
    whose = "which we modelled as below" if structure.transition else whose
    census = structure.census
    return (
        f"We fitted the multistate dynamic site occupancy model of Fukaya et al. (2017) to {census._extent()}. "
        f"Each point moved among {len(census._states)} states by a transition matrix, {whose}, over steps of "
        f"{census._step:g}. A reading could miss its point, and show the state of one {lands}."
    )


def _sections(structure: Structure, posterior: xr.Dataset, plot: MultistatePlots) -> list[Section]:
    weak = identification.unidentified(structure, posterior)
    shown, names = most_varied(structure), structure.quadrats
    where = "" if names is None else f" in quadrat {names[shown]}"
    figure = plot.states()
    maps = (
        f"The last survey{where}. The brighter a square, the more of that point's neighbourhood the state holds "
        f"(posterior mean).{' A dot without a cross is probably a resampling error.' if figure.legends else ''}"
    )
    shares = f"Each state's share of the points{where}, and its expected share in future, with 95% intervals."
    listed = ["These reflect their priors as much as the readings.", weak.set_index(weak.columns[0])]
    return [
        Section(
            "Transitions",
            _transitions(structure, posterior, plot, ", shared by all quadrats" if structure.one_matrix else where),
        ),
        Section("Community dynamics", _dynamics(structure, posterior, plot)),
        Section("True states", [Picture(figure, maps), effects.projected(structure, plot.composition, shares)]),
        *([Section("What the data say little about", listed)] if len(weak) else []),
    ]


def _transitions(structure: Structure, posterior: xr.Dataset, plot: MultistatePlots, where: str) -> list[Any]:
    states, step = structure.census._states, structure.census._step
    draws, counted_ = stacked(structure, posterior, "transition"), results.naive(structure)["transition"]
    caption = (
        f"The chance of moving from the state in a column to the state in a row, in a time of {step:g}"
        f"{where}{', averaged over points and steps' * bool(structure.transition)}: the posterior's spatial median. "
        "Each column sums to 1."
    )
    rows = []
    for quadrat in range(1 if structure.one_matrix else draws.shape[1]):
        middle = derived.spatial_median(draws[:, quadrat])
        low, high = derived.interval(draws[:, quadrat], middle, 0.95)
        for start, end in np.ndindex(middle.shape):
            name = "all" if structure.one_matrix or not structure.data.named else structure.quadrats[quadrat]
            numbers = (each[end, start] for each in (middle, low, high, counted_[quadrat]))
            rows.append((name, states[start], states[end], *numbers))
    table = pd.DataFrame(rows, columns=["Quadrat", "From", "To", "Estimate", "Lower", "Upper", "Naive"])
    table = table if structure.data.named else table.drop(columns="Quadrat")
    return [
        Picture(plot.transitions(), caption),
        "Every transition, with its 95% interval. The naive estimate takes each reading as true, and counts only "
        "surveys that are one step apart.",
        table.set_index(table.columns[0]),
    ]


def _dynamics(structure: Structure, posterior: xr.Dataset, plot: MultistatePlots) -> list[Any]:
    (figure, unsettled), note = plot._estimators(), ""
    if unsettled is None:
        note = " Time ran out, so the non-spatial model was not fitted."
        note = " `fit.compare_estimators()` adds the non-spatial model." if structure.data.has_formula else note
    elif structure.kernel != "none":
        note = " The non-spatial points may come from a short run; `fit.compare_estimators()` runs it to convergence."
        if unsettled:
            note += f" Those with R-hat above {ROUGH_RHAT} are left out, in {counted(unsettled, 'quadrat')}."
    caption = (
        "How long a point keeps its state at equilibrium, and how fast the community returns to equilibrium: medians "
        f"and 95% intervals. Resampling error makes the naive estimate seem faster on both counts.{note}"
    )
    table = (
        results.estimates(structure, posterior)
        .query("parameter != 'transition'")
        .drop(columns=["from_state", "to_state"])
    )
    table = table.dropna(axis=1, how="all").fillna({"state": "", "axis": ""})
    return [
        *([contrasts.AS_THEY_WERE] if structure.data.neighborhood else []),
        Picture(figure, caption),
        "Point estimates with 95% intervals: the spatial median for compositions, and the mode for the rest.",
        table.set_index(table.columns[0]),
    ]
