"""Trend's terms and their priors: see models/trend."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxocc.formulas.arguments import read_factor
from jaxocc.formulas.written import FullFormula
from jaxocc.latent.design import Design
from jaxocc.latent.hyperparameters import Hyperparameter, Known
from jaxocc.latent.independent import Independent
from jaxocc.latent.term import Naming
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.groups import SiteEffect, site_rows
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.priors import Priors
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.setting import Context, Setting
from jaxocc.occupancy.terms.temporal import RandomWalk
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.occupancy.terms.varying import PerLevel, Scaled
from jaxocc.readers.tables import Table
from jaxocc.sampling.priors import Prior
from jaxocc.spatial.knots import step_for
from jaxocc.spatial.space import Options
from jaxocc.surveys import new_rows
from jaxocc.trend.pilot import SDS, SURFACE
from jaxocc.trend.sampler.quadrature import SITE_TERMS

REGION = "trend_region"  # the column that numbers the regions with their own course
_KNOTS, _SLOPE_KNOTS = 80, 24
_FEWEST_PLACES = 20  # for a field
_LENGTHS = {"spatial": 1 / 5, "slope": 1 / 2}  # as shares of the sites' extent
_SAMPLED = {"season": 0.1, "region": 0.05, "slope": 0.5, "detection_season": 0.2}  # each sd's prior mean
_SHIFT_SD = 0.5  # of the flight period from year to year, in tens of days


def plain_terms(table: pd.DataFrame, role: str) -> pd.DataFrame:
    """The pilot's rows that are coefficients here too. In occupancy, a field takes the place of its surface."""
    spatial = table["term"].isin(SURFACE) & (role == "occupancy")
    rows = table[(table["role"] == role) & ~spatial]
    return rows.iloc[np.argsort(rows["term"].str.contains(":"), kind="stable")]  # as a formula orders them


class PooledPriors(Priors):
    """From the table of `pooling.priors`."""

    def __init__(self, table: pd.DataFrame, surface_sd: float) -> None:
        by_role = {role: plain_terms(table, role) for role in ("occupancy", "detection")}
        super().__init__(
            {
                f"{role}_coef": Prior.of("Normal", *rows[["mean", "sd"]].round(3).T.to_numpy())
                for role, rows in by_role.items()
            }
        )
        site, easing = np.exp(table.set_index("term")["estimate"][list(SDS)])
        self.known = {
            "site": site,
            "detection_site": easing,
            "spatial": np.hypot(surface_sd, site / 2),
            "shift": _SHIFT_SD,
        }

    def _known(self, stem: str, label: str, value: float, unit: float) -> Known:
        self.used[f"{stem}_{label}"] = f"{stem}_{label} = {value:.3g}"
        return Known.at(label, value, unit)

    def usual_sd(self, stem: str, unit: float) -> tuple[Prior, int]:
        return Prior.of("Exponential", 1 / _SAMPLED[stem]), 1

    def sd(self, stem: str, unit: float, start: float) -> Hyperparameter:
        if stem in self.known:
            return self._known(stem, "sd", self.known[stem], unit)
        return super().sd(stem, unit, _SAMPLED[stem] / unit)

    def length(self, stem: str, extent: float, share: float, start: float) -> Hyperparameter:
        return self._known(stem, "length", _LENGTHS[stem] * extent, extent)


class Levels(FormulaTerm):
    """An independent effect of each site or season of the scheme, so that every species' term has one size."""

    picture = "levels"

    def __init__(self, setting: Setting, column: str) -> None:
        super().__init__(setting)
        chosen, name, long = setting.context.chosen, setting.name, column == "site"
        self.column, self.labels = column, chosen.sites if long else chosen.seasons
        self.description, self.dims, self.groups = f"an independent effect of each {column}", (column,), (column,)
        self.latent = Independent(
            name=name,
            size=len(self.labels),
            naming=Naming(name, f"{name}_effect", long=long),
            block="diagonal",
            hyperparameters=(setting.sd(),),
        )

    def design(self, rows: Rows) -> Design:
        codes = new_rows.codes_among(rows.table.frame[self.column], self.labels)
        return Design(level=codes.astype(np.int32), levels=len(self.labels))

    def at(self, draws: Draws, rows: Rows) -> Effect:
        return draws.known_or_drawn(self.design(rows).level, new_rows.hashed(rows.table.frame[self.column]))

    def shown(self) -> Rows:
        if self.column == "site":
            return site_rows(self.setting)
        return Rows(Table(pd.DataFrame({self.column: self.labels}), "the seasons"))


def _times(term: FormulaTerm, column: str) -> Scaled:
    return Scaled(term, column, lambda table: table.numbers(column), {column: True})


def _field(setting: Setting, xy: np.ndarray, knots: int) -> Field:
    step = None if setting.layout else step_for(xy, knots)
    return Field(setting, Options("asor", "matern32", step, 10, "kriging"))


def build_terms(formulas: Mapping[str, FullFormula], context: Context) -> dict[Part, list[FormulaTerm]]:
    """`formulas` has each role's plain terms."""

    def at(role: str, label: str, name: str, copies: int = 1) -> Setting:
        return Setting(context, formulas[role], label, name, copies=copies)

    def plain(role: str) -> list[FormulaTerm]:
        return [Fixed(at(role, formulas[role].text, f"{role}_coef"), formulas[role].plain)]

    occupancy, detection = plain("occupancy"), plain("detection")
    occupancy.append(RandomWalk(at("occupancy", "rw(season)", "season"), "season"))
    if (regions := context.chosen.units.frame[REGION].nunique()) > 1:
        walk = RandomWalk(at("occupancy", "rw(season, by=region)", "region", regions), "season")
        factor = read_factor(f"C({REGION})", formulas["occupancy"], context.chosen.units)
        assert factor is not None
        occupancy.append(PerLevel(walk, factor))
    if len(xy := context.coordinates("")) >= _FEWEST_PLACES:
        occupancy.append(_field(at("occupancy", "gp(x, y)", "spatial"), xy, _KNOTS))
        occupancy.append(_times(_field(at("occupancy", "gp(x, y, by=decade)", "slope"), xy, _SLOPE_KNOTS), "decade"))
    occupancy.append(SiteEffect(at("occupancy", "(1 | site)", "site")))
    detection.append(Levels(at("detection", "(1 | site)", "detection_site"), "site"))
    detection.append(Levels(at("detection", "(1 | season)", "detection_season"), "season"))
    if "advance" in context.chosen.visits:
        detection.append(_times(Levels(at("detection", "(0 + advance | season)", "shift"), "season"), "advance"))
    for term in (*occupancy, *detection):
        if term.latent.name not in SITE_TERMS:
            term.latent = replace(term.latent, block="shared")
    return {Part("occupancy"): occupancy, Part("detection"): detection}
