"""FastOcc's options as terms, with the paper's priors and names."""

import numpy as np
import pandas as pd

from jaxocc.errors import InputError
from jaxocc.formulas.formula import Formula
from jaxocc.formulas.written import FullFormula
from jaxocc.latent.design import Design
from jaxocc.latent.independent import Independent
from jaxocc.latent.term import Naming
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.groups import Group, SiteEffect
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.priors import Priors
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.setting import Context, Setting
from jaxocc.occupancy.terms.temporal import GaussianProcess, Times
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.sampling.priors import Prior
from jaxocc.spatial.kernels import Kernel
from jaxocc.spatial.space import Options
from jaxocc.surveys import new_rows


class PaperPriors(Priors):
    coefficient_families = tuple(family for family in Priors.coefficient_families if family != "Horseshoe")

    def usual_sd(self, stem: str, unit: float) -> tuple[Prior, int]:
        return Prior.of("InverseGamma", 2, 1 if stem == "spatial" else 0.25), 2


class DetectionSeason(FormulaTerm):
    """The paper's u, less the intercept. Unlike a group, it is kept at every draw."""

    description, dims, groups = "an independent effect of each season", ("season",), ("season",)

    def __init__(self, setting: Setting, order: np.ndarray | None) -> None:
        """Its values are held in the `order` of any process over the seasons."""
        super().__init__(setting)
        self.times, name = Times(setting, "season"), setting.name
        self.purpose, order = (
            f"{name}_effect",
            self.times.coarse_to_fine("exponential", {}).nearest[0] if order is None else order,
        )
        self.latent = Independent(
            name=name,
            size=len(order),
            naming=Naming(name, f"{name}_effect"),
            hyperparameters=(setting.sd(),),
            order=order,
        )

    def design(self, rows: Rows) -> Design:
        return Design(level=self.times.codes(rows.table), levels=self.latent.size)

    def at(self, draws: Draws, rows: Rows) -> Effect:
        return draws.known_or_drawn(self.times.codes(rows.table), new_rows.hashed(rows.table.frame["season"]))

    def shown(self) -> Rows:
        return self.times.rows()


class Side:
    """Builds one formula's terms."""

    def __init__(self, formula: Formula, context: Context) -> None:
        self.formula, self.context, self.whole = formula, context, FullFormula(formula.text, formula.role, ())
        self.fixed = Fixed(self.setting(formula.text, f"{formula.role}_coef"), formula)

    def setting(self, label: str, name: str) -> Setting:
        return Setting(self.context, self.whole, label, name)

    def groups(self, switch: str, on: bool, repeated: np.ndarray) -> list[FormulaTerm]:
        """None may have the levels `repeated` of a term that is switched `on`."""
        role, groups = self.formula.role, []
        for number, name in enumerate(self.formula.groups):
            groups.append(group := Group(self.setting(f"(1 | {name})", f"{role}_group_{number}"), [name]))
            levels = group.design(Rows(group.setting.table)).level
            if on and np.array_equal(pd.factorize(levels)[0], pd.factorize(repeated)[0]):
                raise InputError(
                    f"(1 | {name}) in the {role} formula repeats the model's own {switch}, and the two would split "
                    f"one variance. Remove it, or set {switch} to false."
                )
        return list(groups)


def paper_terms(
    formulas: tuple[Formula, Formula], context: Context, space: Options | None, kernel: Kernel, on: dict[str, bool]
) -> dict[Part, list[FormulaTerm]]:
    """`on` has the three switches, and `kernel` is the seasons'."""
    (first, second), chosen, order = (Side(formula, context) for formula in formulas), context.chosen, None
    occupancy: list[FormulaTerm] = [first.fixed]
    if on["season_effect"]:
        occupancy.append(seasons := GaussianProcess(first.setting("gp(season)", "season"), "season", kernel=kernel))
        seasons.purpose, order = "season", seasons.latent.order
    if space is not None:
        occupancy.append(field := Field(first.setting("gp(x, y)", "spatial"), space, "knot", "fine"))
        field.purpose = "space"
    occupancy += first.groups("site_effect", on["site_effect"], chosen.unit_site)
    occupancy += [SiteEffect(first.setting("(1 | site)", "site"))] if on["site_effect"] else []
    detection: list[FormulaTerm] = [second.fixed]
    if seasonal := on["detection_season_effect"]:
        detection.append(DetectionSeason(second.setting("(1 | season)", "detection_season"), order))
    detection += second.groups("detection_season_effect", seasonal, chosen.unit_season[chosen.visit_unit])
    return {Part("occupancy"): occupancy, Part("detection"): detection}
