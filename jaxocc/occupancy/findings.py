"""What a fit of `Occupancy` found, in words."""

from collections.abc import Iterator

import numpy as np

from jaxocc.errors import counted
from jaxocc.likelihoods.likelihood import VISIT_ROLES
from jaxocc.occupancy import effects, results, states
from jaxocc.occupancy.results import Fitted, pooled
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.varying import Scaled
from jaxocc.results.occupancy import effort
from jaxocc.results.occupancy.findings import HOW_TO_READ, VAGUE, in_season, percent, responses_in_words, with_interval
from jaxocc.results.prediction import typical_draws
from jaxocc.results.sample import Sample
from jaxocc.surveys.new_rows import typical_row

_DRAWS = 1000


def _span(result: Fitted) -> tuple[int, int]:
    """The first and last seasons with a visit. Any beyond those are extrapolated."""
    seasons = result.analysis.chosen.unit_season[result.analysis.visited]
    return int(seasons.min()), int(seasons.max())


def _steady(result: Fitted) -> bool:
    return not np.ptp(pooled(result, "occupancy_index"), axis=1).any()


def _level(result: Fitted) -> str:
    chosen, name, season = result.analysis.chosen, result.analysis.species[0], _span(result)[1]
    last, when = results.index(result).iloc[season], in_season(chosen.seasons, chosen.seasons[season])
    at = " in every season" if when and _steady(result) else when
    ends = f"{percent(last['lower'])} to {percent(last['upper'])}"
    if last["upper"] - last["lower"] > VAGUE:
        text = f"The data say little of how common {name} was{at}: its occupancy could be anywhere from {ends}."
    else:
        text = f"The occupancy of {name}{at} was about {percent(last['mean'])} (95% interval {ends})."
    counts, visited = (states.occupied_sites(result, each).to_dict("records")[season] for each in (False, True))
    occupied = f"{counts['lower']:,}" + f" to {counts['upper']:,}" * (counts["upper"] > counts["lower"])
    verb = "reported" if "false_positive" in result.analysis.roles else "detected"
    sites = f"{counted(visited['sites'], 'site')} visited{when * (at != when)}"
    every = f" of all {counts['sites']:,}" * (counts["sites"] > visited["sites"])
    return (
        f"{text} It was {verb} at {counts['detected']:,} of the {sites}. "
        f"Given those results, {occupied}{every} were occupied."
    )


def _change(result: Fitted) -> Iterator[str]:
    if _steady(result):
        yield "The model has no term by which occupancy could change over the seasons."
        return
    (first, last), seasons = _span(result), result.analysis.chosen.seasons
    (change,) = results.change(result, seasons[first], seasons[last]).to_dict("records")
    rose = change["prob_increase"]
    trend = "a rise" if change["lower"] > 0 else "a fall" if change["upper"] < 0 else "no clear change"
    yield (
        f"From {change['start']} to {change['end']} the data show {trend}: {100 * change['mean']:+.2g} percentage "
        f"points ({100 * change['lower']:+.2g} to {100 * change['upper']:+.2g}). The probability that the share "
        f"rose is {'over 0.99' if rose > 0.99 else 'under 0.01' if rose < 0.01 else f'{rose:.2f}'}."
    )
    if result.analysis.dynamic:
        names = "colonization_rate", "extinction_rate", "turnover", "equilibrium"
        gained, lost, new, settled = (with_interval(pooled(result, name)[:, :last].mean(axis=1)) for name in names)
        yield (
            f"In an average step, {gained} of the empty sites were colonized, {lost} of the occupied ones were lost, "
            f"and {new} of those then occupied were new. At such rates, occupancy would settle at {settled}."
        )


def _typical_visit(result: Fitted) -> str:
    sample, sentences = Sample(result.record, _DRAWS), []
    for role in (role for role in VISIT_ROLES if role in result.analysis.roles):
        for view in result.analysis.views(role):
            chance = typical_draws(view, sample, typical_row(view.inputs(role), view.rows(role)), role)
            sentences.append(f"{view.title(role)} has a chance of {with_interval(chance)} at a typical visit.")
    return " ".join([*sentences, effort.in_words(result)])


def _covariates(result: Fitted, role: str) -> Iterator[str]:
    """A slope that varies over space has no one direction, and the seasons' occupancy has a sentence already."""
    slopes = [
        term for term in result.analysis.terms(role) if isinstance(term, Scaled) and isinstance(term.inner, Field)
    ]
    skipped = [name for term in slopes for name in term.reads] + ["season", "year"] * (role == "occupancy")
    yield from responses_in_words(result, role, tuple(skipped))
    for term in slopes:
        positive = effects.table(result, term)["prob_positive"]
        yield (
            f"{result.analysis.title(role)} rises with {term.part.labelled(term.text)} at "
            f"{(positive > 0.95).mean():.0%} of the sites, and falls at {(positive < 0.05).mean():.0%}, each "
            "with a probability above 0.95."
        )


def findings(result: Fitted) -> list[str]:
    analysis, seasons, found = result.analysis, result.analysis.chosen.seasons, [_level(result)]
    first, last = _span(result)
    if "abundance" in analysis.roles:
        mean = with_interval(pooled(result, "abundance_index")[:, last], share=False)
        found.append(f"The mean number of individuals at a site{in_season(seasons, seasons[last])} was {mean}.")
    found += _change(result) if last > first else ()
    said = [each for role in analysis.roles for each in _covariates(result, role)]
    return [*found, *said, _typical_visit(result), *[HOW_TO_READ] * bool(said)]
