"""The model's part of the report."""

from typing import Any

import pandas as pd

from jaxocc.errors import counted
from jaxocc.occupancy.results import mapped_seasons
from jaxocc.results import references
from jaxocc.results.occupancy.trends import RED_LIST
from jaxocc.results.plots import geography
from jaxocc.results.plots.report import Picture, Section
from jaxocc.results.reporting import Narrative
from jaxocc.trend import bias, results
from jaxocc.trend.landscape import Fitted, Landscape
from jaxocc.trend.plots import TrendPlots

_BAND = "The line is the posterior mean, and the band a 95% credible interval. Shaded seasons are in no trend."
GRADES = {
    "good": "precise enough to publish",
    "fair": "to be published only with its interval",
    "poor": "too uncertain to publish",
}


def _chance(value: float) -> str:
    return "over 0.99" if value > 0.99 else "under 0.01" if value < 0.01 else f"{value:.2f}"


def findings(result: Fitted) -> list[str]:
    name, evidence = result.analysis.species[0], Landscape(result).evidence()
    (trend,), (fall,), (area,) = (
        each(result).to_dict("records") for each in (results.trend, results.red_list, results.area_of_occupancy)
    )
    if trend["reason"]:
        return [f"{name} has no trend. {trend['reason']}"]
    found = [
        f"From {trend['start']} to {trend['end']}, the occupancy of {name} changed by {trend['trend']:+.1f}% a year "
        f"(95% interval {trend['trend_lower']:+.1f}% to {trend['trend_upper']:+.1f}%). Its class is {trend['class']}, "
        f"with a probability of {_chance(trend['class_probability'])}. "
        f"Its grade is {trend['grade']}: {GRADES[trend['grade']]}."
    ]
    if flagged := evidence.flagged(range(len(evidence.seasons))):
        found.append(f"Some seasons are left out of that: {'; '.join(flagged)}.")
    chances = ", ".join(f"{_chance(fall[column])} for {least:.0%}" for column, least in RED_LIST.items())
    found.append(
        f"For Red List criterion A2: {fall['reason']}"
        if fall["reason"]
        else f"For Red List criterion A2, at the rate from {fall['start']} to {fall['end']}, the probability of so "
        f"large a fall in ten years is {chances}. That is evidence for an assessor, and not a category."
    )
    found.append(
        f"Its area of occupancy in {area['season']} was about {area['mean']:,.0f} km² ({area['lower']:,.0f} to "
        f"{area['upper']:,.0f}), in squares of {area['square_km']:g} km. "
        "That counts only the cells that were ever visited."
    )
    return found


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "trend": "% a year",
        "trend_lower": "lower",
        "trend_upper": "upper",
        "class_probability": "its probability",
    }
    kept = [table.columns[0], "trend", "trend_lower", "trend_upper", "class", "class_probability", "grade", "reason"]
    return table[kept].set_index(kept[0]).rename(columns=columns)


def _trends(result: Fitted, plot: TrendPlots) -> list[Any]:
    made: list[Any] = [Picture(plot.index(), f"The mean probability of occupancy over the recorded sites. {_BAND}")]
    if (by := result.analysis.by) is not None:
        made += [Picture(plot.index(by), "The same in each region."), _shown(results.trend(result, by=by))]
    return made


def _maps(result: Fitted, plot: TrendPlots) -> list[Any]:
    evidence, credit = Landscape(result).evidence(), f" {geography.CREDIT}" * bool(result.analysis.crs)
    caption = "Where it gained (blue) and lost (red). Places too far from its records to tell are left out."
    return [
        Picture(
            plot.map(mapped_seasons(evidence.seasons[evidence.sound])),
            f"Posterior mean occupancy at the recorded sites.{credit}",
        ),
        Picture(plot.change_map(), caption),
    ]


def _bias(result: Fitted, plot: TrendPlots) -> list[Any]:
    by, effort = result.analysis.by, result.analysis.effort
    words = [bias.in_words(results.risk_of_bias(result), "Within its range")]
    if by is not None:
        parts = results.risk_of_bias(result, by).groupby("region", sort=False)
        words += [bias.in_words(part, str(name)) for name, part in parts if part["visits"].any()]
    used, records = int((effort.results == 1).sum()), int(effort.recording.lists.counts[result.analysis.species[0]])
    share = (
        f"The trend rests on {used:,} of its {counted(records, 'record')}: those on lists long enough to show effort."
    )
    caption = "How recording changed at the sites near its records."
    return [*words, *[share] * (used < records), Picture(plot.risk_of_bias(by), caption), bias.WHAT_IT_MEANS]


def _methods(result: Fitted) -> str:
    chosen, fewest = result.analysis.chosen, int(result.analysis.effort.tables["fewest_others"])
    which = f" that listed at least {fewest} other species" * bool(fewest)
    return (
        f"We fitted an occupancy model (MacKenzie et al. 2002) of {result.analysis.species[0]} to the "
        f"{counted(len(chosen.visit_unit), 'visit')}{which}, in {counted(len(chosen.seasons), 'season')}. "
        "Occupancy had a trend that varied over space, random walks overall and by region, a spatial field, an "
        "effect of each site, and covariates for the site's richness in other species and for how often and when it "
        "was visited. Detection had those covariates, the number of other species listed, any recorder's usual list "
        "length, a flight period that moved with year and place, a trend, and effects of each site and season. The "
        "coefficients' priors, but for the trend in occupancy, came from pilot fits to other species, and the sites' "
        f"variances from a pilot fit to this one. The index is the mean probability of occupancy over "
        f"{counted(len(chosen.sites), 'recorded site')}, "
        "and a trend is the slope of the least-squares line through its log."
    )


def narrative(result: Fitted) -> Narrative:
    plot, caption = (
        TrendPlots(result),
        "The chance of finding it at an occupied site, on a list with four other species.",
    )
    parts = {
        "Trend": _trends(result, plot),
        "Maps": _maps(result, plot),
        "Risk of bias": _bias(result, plot),
        "Detection": [Picture(plot.detection_curve(), caption)],
    }
    return Narrative(
        findings(result), [Section(*each) for each in parts.items()], _methods(result), [references.MACKENZIE_2002]
    )
