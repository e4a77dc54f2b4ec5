"""MultiOcc's part of the report."""

import numpy as np

from jaxocc.errors import counted, listing
from jaxocc.multiocc import results
from jaxocc.multiocc.analysis import MultiOccAnalysis
from jaxocc.multiocc.plots import MultiOccPlots
from jaxocc.multiocc.structure import Structure
from jaxocc.results.occupancy import effort
from jaxocc.results.occupancy.analysis import BOTH
from jaxocc.results.occupancy.findings import in_season, responses_in_words, spoken
from jaxocc.results.occupancy.plots import MOST_PANELS
from jaxocc.results.occupancy.report import responses
from jaxocc.results.plots.report import Picture, Section
from jaxocc.results.references import HEPLER_ERHARDT
from jaxocc.results.reporting import Narrative
from jaxocc.results.result import Result

_LEGEND = "Dots are posterior means; thick and thin lines are 50% and 95% credible intervals."


def narrative(result: Result[MultiOccAnalysis]) -> Narrative:
    return Narrative(_findings(result), _sections(result), _methods(result.analysis.structure), [HEPLER_ERHARDT])


def _findings(result: Result[MultiOccAnalysis]) -> list[str]:
    structure, table = result.analysis.structure, results.occupied_sites(result)
    seasons, names = structure.chosen.seasons, structure.species
    last = table[table["season"] == seasons[-1]].sort_values("mean", ascending=False, kind="stable")
    shares = (
        f"{row['species']} {spoken(*(row[each] / row['sites'] for each in ('mean', 'lower', 'upper')))}"
        for row in last.to_dict("records")
    )
    found = [f"The species occupied these shares of the sites{in_season(seasons)}: {listing(shares, 12)}."]
    found += [*(each for role in BOTH for each in responses_in_words(result, role)), effort.in_words(result)]
    lower, upper = np.quantile(result.posterior["species_corr"], [0.025, 0.975], axis=(0, 1))
    for word, clear in (("alike", lower > 0), ("opposed", upper < 0)):
        if pairs := [f"{names[one]} and {names[other]}" for one, other in np.argwhere(np.triu(clear, 1))]:
            found.append(f"After the covariates, these pairs' spatial patterns are {word}: {listing(pairs)}.")
    return found


def _methods(structure: Structure) -> str:
    chosen = structure.chosen
    return (
        "We fitted the multi-species spatio-temporal occupancy model of Hepler and Erhardt (2023) to "
        f"{counted(len(structure.species), 'species')}, with {counted(len(chosen.visit_unit), 'visit')} to "
        f"{counted(len(chosen.sites), 'site')} in {counted(len(chosen.seasons), 'season')}. The probit of occupancy "
        f"had the terms {structure.occupancy.describe()}, and a spatial effect on {structure.space.basis.shape[1]} "
        f"Moran basis functions (neighbours: {structure.space.rule}), correlated among species and from one season to "
        f"the next. The probit of detection had the terms {structure.detection.describe()}."
    )


def _sections(result: Result[MultiOccAnalysis]) -> list[Section]:
    structure, plot, dependence = result.analysis.structure, MultiOccPlots(result), []
    if len(structure.species) > 1:
        caption = (
            "Posterior mean correlation between species' spatial patterns, after the covariates. A shared habitat "
            "that the model lacks shows here just as an interaction would. Intervals are under All parameters."
        )
        dependence.append(Picture(plot.correlation(), caption))
    if len(structure.space.seasons) > 1:
        caption = f"How much of a spatial pattern persists into the next season. {_LEGEND}"
        dependence.append(Picture(plot.season_correlation(), caption))
    roles = [
        Section(name, [Picture(plot.coefficients(role), f"{name} coefficients. {_LEGEND}"), *responses(result, role)])
        for name, role in zip(("Occupancy", "Detection"), BOTH, strict=True)
    ]
    return [
        Section("Occupancy maps", _maps(structure, plot)),
        *roles,
        *([Section("Correlations", dependence)] if dependence else []),
    ]


def _maps(structure: Structure, plot: MultiOccPlots) -> list[str | Picture]:
    seasons = structure.chosen.seasons
    if structure.space.xy is None:
        return ["The sites have no coordinates, so there are no maps."]
    some = f"The first {MOST_PANELS} species are mapped. " if len(structure.species) > MOST_PANELS else ""
    ends = dict.fromkeys([seasons[0], seasons[-1]])
    return [
        *(Picture(plot.map(season), f"Posterior mean occupancy{in_season(seasons, season)}.") for season in ends),
        Picture(plot.map(statistic="sd"), f"The uncertainty of occupancy{in_season(seasons)}."),
        f"{some}Every site, season and species is in occupancy.csv, and in fit.occupancy().",
    ]
