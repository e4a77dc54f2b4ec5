"""`Community`'s part of the report."""

import numpy as np
import pandas as pd

from jaxocc.community import diversity, effects, residuals
from jaxocc.community.plots import CommunityPlots
from jaxocc.community.residuals import Fitted
from jaxocc.community.structure import CommunityStructure
from jaxocc.errors import counted, listing, rounded
from jaxocc.formulas.formula import INTERCEPT
from jaxocc.results import references
from jaxocc.results.occupancy.analysis import BOTH
from jaxocc.results.occupancy.findings import in_season, percent, spoken, with_interval
from jaxocc.results.plots.report import Picture, Section
from jaxocc.results.reporting import Narrative

_EFFECTS = (
    "Each line is a species' 95% interval: blue if it is above 0, and orange if below. The green band is the interval "
    "of the community's mean."
)


def narrative(result: Fitted) -> Narrative:
    structure = result.analysis.structure
    cited = [references.DORAZIO_ROYLE_2005, *[references.DOSER_2023] * bool(structure.factors)]
    return Narrative(_findings(result), _sections(result), _methods(structure), cited)


def _effect(term: str, table: pd.DataFrame) -> str:
    mean, own = table.iloc[0], table.iloc[1:]
    return (
        f"{term}: {spoken(mean['mean'], mean['lower'], mean['upper'], False)} on average, and clearly positive for "
        f"{(own['lower'] > 0).sum()} species and negative for {(own['upper'] < 0).sum()}."
    )


def _traits(result: Fitted, role: str) -> list[str]:
    draws = result.posterior[f"{role}_trait"].stack(pair=["trait_term", f"{role}_term"])
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=(0, 1))
    clear = [
        f"{term} {'rises' if low > 0 else 'falls'} with {trait}"
        for (trait, term), low, high in zip(draws["pair"].to_numpy(), lower, upper, strict=True)
        if low > 0 or high < 0
    ]
    return [
        f"Of the species' coefficients for {role}, {listing(clear, 12) if clear else 'none clearly follows a trait'}."
    ]


def _findings(result: Fitted) -> list[str]:
    structure = result.analysis.structure
    table = diversity.richness(result, given_data=True).dropna(subset="detected")
    found = [
        f"A visited site held {rounded(table['mean'].mean())} of the {len(structure.names)} species in a season on "
        f"average, of which {rounded(table['detected'].mean())} were detected. The poorest held about "
        f"{table['mean'].min():.0f}, and the richest {table['mean'].max():.0f}."
    ]
    if structure.unseen:
        count, seen = result.posterior["species_count"].to_numpy().ravel(), result.analysis.detected.any(axis=0).sum()
        found.append(f"The community has {with_interval(count, False)} species, of which {seen} were seen.")
    for role, own in effects.coefficients(result).groupby("role", sort=False):
        if each := [_effect(str(term), rows) for term, rows in own.groupby("term", sort=False) if term != INTERCEPT]:
            found.append(" ".join([f"Effects on the logit of {role}, with 95% intervals.", *each]))
        found += _traits(result, str(role)) if structure.traits.terms else []
    shares = residuals.variance_shares(result).groupby("source")["mean"].mean()
    space = f", and space {percent(shares['space'])}" * bool(shares["space"])
    found.append(f"Covariates account for {percent(shares['covariates'])} of a species' variance on average{space}.")
    if structure.factors:
        pairs = residuals.correlation_table(result)
        found.append(
            f"After the covariates, {percent((pairs['lower'] > 0).mean())} of the pairs of species clearly tend to "
            f"occur together, and {percent((pairs['upper'] < 0).mean())} apart."
        )
    return found


def _methods(structure: CommunityStructure) -> str:
    chosen, (occupancy, detection) = structure.chosen, (structure.fixed(role).setting.formula.text for role in BOTH)
    traits = f", whose means followed {listing(structure.traits.terms, 20)}" * bool(structure.traits.terms)
    text = (
        f"We fitted a community occupancy model (Dorazio and Royle 2005) to {len(structure.names)} species, "
        f"with {counted(len(chosen.visit_unit), 'visit')} to {counted(len(chosen.sites), 'site')} in "
        f"{counted(len(chosen.seasons), 'season')}. The logit of occupancy had the terms {occupancy}, and that of "
        f"detection {detection}. The species' coefficients came from normal distributions{traits}."
    )
    if structure.factor is not None:
        factors = counted(structure.factors, "latent factor")
        text += f" Residual correlations came from {factors} (Doser et al. 2023): {structure.factor.description}."
    return text + f" The data were augmented with {structure.unseen} unseen species." * bool(structure.unseen)


def _sections(result: Fitted) -> list[Section]:
    structure, plot, when = result.analysis.structure, CommunityPlots(result), in_season(result.analysis.chosen.seasons)
    where = [Picture(plot.richness(), f"The number of species at each site{when}, given its results.")]
    if structure.xy is not None:
        where.append(Picture(plot.map(), f"Posterior mean occupancy of the most widely found species{when}."))
    sections = [Section("Richness", [*where, "Every site and species is in richness.csv and occupancy.csv."])]
    for role in BOTH:
        curves = [term for term in structure.by_role[role][1:] if term.picture == "curve" and not term.panels]
        more = [Picture(plot.term(term.label, role), f"{term.label}, for the most widely found.") for term in curves]
        sections.append(Section(role.capitalize(), [Picture(plot.effects(role), _EFFECTS), *more]))
    rest = "The rest is any other terms and factors, and chance."
    parts = [Picture(plot.variance_shares(), f"Where the variance in each species' occupancy comes from. {rest}")]
    if structure.factors:
        caution = "A shared habitat that the model lacks shows here just as an interaction would."
        parts.append(Picture(plot.correlation(), f"Residual correlations, which correlations.csv lists. {caution}"))
        parts.append(Picture(plot.ordination(), "The factors as an ordination of what the covariates leave."))
        parts += [] if structure.xy is None else [Picture(plot.factors(), "The sites' scores on each axis.")]
    return [*sections, Section("Variance and correlations", parts)]
