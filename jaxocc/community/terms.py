"""A community's terms: those of its formulas, of which each species has its own values, and the factors'."""

from dataclasses import replace

import numpy as np

from jaxocc.community.sampler.data import FACTOR
from jaxocc.errors import InputError
from jaxocc.formulas.written import FullFormula
from jaxocc.latent.independent import Independent
from jaxocc.latent.term import Naming
from jaxocc.occupancy.terms import build, identification
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.groups import SiteEffect
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.setting import Context, Setting
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.spatial.space import Options

_MOST_SMALL_LEVELS = 24  # of a group in each species' dense block


class IndependentFactor(SiteEffect):
    description = "independent among the sites"

    def __init__(self, setting: Setting) -> None:
        FormulaTerm.__init__(self, setting)
        size, naming = len(setting.context.chosen.sites), Naming(FACTOR, f"{FACTOR}_effect", long=True)
        self.latent = Independent(
            name=FACTOR, size=size, naming=naming, block="diagonal", hyperparameters=(setting.sd(),)
        )


def own_terms(formula: FullFormula, context: Context) -> list[FormulaTerm]:
    """The coefficients, and then the other terms."""
    for written in formula.written:
        if written.function == "gp" and len(written.arguments) > 1:
            raise formula.error(
                f"{written.text} would give each species a field of its own. In a community they share spatial "
                'factors: remove it, and set factors=3, spatial="nngp".'
            )
    if (name := f"{formula.role}_coef") in context.priors.given:
        raise InputError(
            f"The species' {name} come from the community's distribution. Give priors for {formula.role}_mean and "
            f"{formula.role}_sd instead."
        )
    terms = build.build_terms(Part(formula.role), formula, context)
    del context.priors.used[name]
    identification.require_identified(terms)
    for note in identification.advice(terms):
        context.note(note)
    for term in terms[1:]:
        if not isinstance(term.latent, Independent) or term.latent.size <= _MOST_SMALL_LEVELS:
            term.latent = replace(term.latent, block="shared")
    return terms


def factor_term(formula: FullFormula, context: Context, count: int, options: Options | None) -> FormulaTerm:
    setting = Setting(context, formula, "the factors", FACTOR, copies=count)
    return IndependentFactor(setting) if options is None else Field(setting, options)


def most_factors(species: int) -> int:
    """Ledermann's bound: more would have more loadings than the species have correlations."""
    return int((2 * species + 1 - np.sqrt(8 * species + 1)) / 2)
