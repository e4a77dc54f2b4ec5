"""The model's part of the report."""

from typing import Any

from jaxocc.errors import counted
from jaxocc.occupancy import effects, results, states
from jaxocc.occupancy.findings import findings
from jaxocc.occupancy.plots import TermsPlots
from jaxocc.occupancy.results import Fitted
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.results import references
from jaxocc.results.occupancy.report import responses
from jaxocc.results.plots.report import Picture, Section
from jaxocc.results.reporting import Narrative

_BAND = "The line is the posterior mean, and the band a 95% credible interval."
_HOW_SHOWN = {"curve": _BAND, "map": "Colours are posterior means.", "levels": "Lines are 95% credible intervals."}


def _model(result: Fitted) -> list[tuple[str, str, str]]:
    """Clauses that say what was fitted, each with its citation and its reference."""
    roles, sampled = result.analysis.roles, result.analysis.structure.sampled
    found = [("an occupancy model", "MacKenzie et al. 2002", references.MACKENZIE_2002)]
    if sampled.dynamic:
        found = [("a dynamic occupancy model", "MacKenzie et al. 2003", references.MACKENZIE_2003)]
    if "abundance" in roles:
        kind = "an occupancy model in which detection follows a Poisson abundance"
        found = [(kind, "Royle and Nichols 2003", references.ROYLE_NICHOLS_2003)]
    if "false_positive" in roles:
        kind = "with false detections that are on average less likely than true ones"
        found.append((kind, "Royle and Link 2006", references.ROYLE_LINK_2006))
    if sampled.certain is not None:
        found.append(
            (f"and impossible on the visits marked in {sampled.certain}", "Miller et al. 2011", references.MILLER_2011)
        )
    if sampled.source is not None:
        count = len(result.analysis.views("detection"))
        found.append((f"integrating {counted(count, 'source')} of data", "Miller et al. 2019", references.MILLER_2019))
    return found


def methods(result: Fitted) -> str:
    analysis, chosen, sentences = result.analysis, result.analysis.chosen, []
    for role, view in [(each, view) for each in analysis.roles for view in analysis.views(each)]:
        (fixed, *others), title = view.terms(role), view.title(role)
        plain = "an intercept" if fixed.label == "1" else fixed.label
        terms = [plain, *(f"{term.label}, {term.description.replace(';', ',')}" for term in others)]
        link = "log" if role == "abundance" else "logit"
        sentences.append(f"The {link} of {title[0].lower()}{title[1:]} had these terms: {'; '.join(terms)}.")
    seasons = f" in {len(chosen.seasons):,} seasons" * (len(chosen.seasons) > 1)
    return (
        f"We analysed {counted(len(chosen.visit_unit), 'visit')} to {counted(len(chosen.sites), 'site')}{seasons} for "
        f"{analysis.species[0]} by {', '.join(f'{clause} ({cited})' for clause, cited, _ in _model(result))}. "
        f"{' '.join(sentences)} The occupancy index is the mean probability of occupancy over all sites."
    )


def _role(result: Fitted, role: str, each_term: bool) -> list[Picture]:
    terms, plot, made = result.analysis.terms(role), TermsPlots(result), []
    if any(isinstance(term, Fixed) and term.latent.size > term.latent.intercept for term in terms):
        caption = (
            "Coefficients, each times its column's sd so that they can be compared. "
            "Thick and thin lines are 50% and 95% credible intervals."
        )
        made.append(Picture(plot.coefficients(role), caption))
    made += responses(result, role)
    for term in (term for term in terms if each_term and not isinstance(term, Fixed)):
        caption = f"{effects.quantity(term)}, from {term.label}. {_HOW_SHOWN[term.picture]}"
        made.append(Picture(plot.effects(term.label, role), caption))
    if role == "detection" and results.detection_is_seasonal(result):
        caption = f"{result.analysis.title(role)} in each season, with every term at its mean. {_BAND}"
        made.append(Picture(plot.detection(), caption))
    return made


def _trend(result: Fitted) -> list[Any]:
    plot, caption = (
        TermsPlots(result),
        "The mean probability of occupancy over all sites, visited in that season or not.",
    )
    made: list[Any] = [Picture(plot.index(), f"{caption} {_BAND}")]
    if result.analysis.dynamic:
        made.append(Picture(plot.dynamics(), f"Each step, over all sites. {_BAND} fit.dynamics() has growth too."))
    if "abundance" in result.analysis.roles:
        made.append(Picture(plot.abundance(), f"The mean abundance over all sites. {_BAND}"))
    counts = states.occupied_sites(result).set_index("season").drop(columns="sd")
    return [*made, "The number of sites that were occupied, given their results, with its 95% interval:", counts]


def sections(result: Fitted, each_term: bool) -> list[Section]:
    analysis, plot, seasons = result.analysis, TermsPlots(result), result.analysis.chosen.seasons
    last = seasons[analysis.chosen.unit_season[analysis.visited].max()]
    maps: list[Any] = ["The sites have no coordinates, so there are no maps."]
    if analysis.xy is not None:
        maps = [
            Picture(plot.map(), "Posterior mean occupancy at each site, or its average where sites crowd."),
            Picture(plot.map(statistic="sd"), "The uncertainty of those probabilities."),
            Picture(plot.map(last, given_data=True), "Occupancy given each site's own results too."),
            "Blank areas have no sites. fit.occupancy() has every site and season.",
        ]
    parts = {"Trend": _trend(result) if len(seasons) > 1 else [], "Maps": maps}
    parts |= {analysis.title(role): _role(result, role, each_term) for role in analysis.roles}
    return [Section(title, made) for title, made in parts.items() if made]


def narrative(result: Fitted) -> Narrative:
    cited = [reference for *_, reference in _model(result)]
    return Narrative(findings(result), sections(result, each_term=True), methods(result), cited)
