"""The plain part of a formula: columns, each with a coefficient."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from jaxocc.errors import InputError, listing
from jaxocc.formulas.formula import INTERCEPT, Formula
from jaxocc.formulas.scaling import Scaling
from jaxocc.latent import fixed
from jaxocc.latent.design import Design
from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.latent.term import Naming
from jaxocc.occupancy.terms.priors import COEFFICIENT_SD
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.setting import Setting
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.readers.tables import Table
from jaxocc.sampling.priors import Prior
from jaxocc.surveys import new_rows


class Fixed(FormulaTerm):
    latent: fixed.Coefficients
    description = "coefficients"

    def __init__(self, setting: Setting, formula: Formula) -> None:
        super().__init__(setting)
        self.columns = formula.design(setting.rows.table)
        self.columns.require_independent()
        name, terms, priors = setting.name, self.columns.terms, setting.context.priors
        self.scaling = Scaling.of(self.columns.columns, intercept := terms[0] == INTERCEPT)
        self.dims, self.inputs, stem = (f"{self.role}_term",), self.columns.inputs, f"{self.role}_coef"
        self.labels = [self.part.labelled(term) for term in terms]
        self.coords = {self.dims[0]: self.labels}
        prior_name = name if name in priors.given else stem  # one source's own, or that of all
        stated = priors.stated(prior_name, priors.coefficient_families, single=prior_name != name)
        shared: dict[str, Any] = {
            "name": name,
            "size": len(terms),
            "naming": Naming(stem, stem, stacked=name != stem),
            "intercept": intercept,
        }
        if stated is not None and stated.family == "Horseshoe":
            if name != stem:
                raise InputError(f"The prior for {prior_name} cannot be a horseshoe when there are sources. Remove it.")
            self.latent = self._horseshoe(stated, shared)
        else:
            self.latent = fixed.Fixed(
                **shared, stated=self._nearly_normal(prior_name, stated), to_user=self.scaling.to_user
            )

    def _nearly_normal(self, name: str, stated: Prior | None) -> fixed.NearlyNormal:
        terms, prior = self.columns.terms, stated or Prior.of("Normal", 0, COEFFICIENT_SD)
        prior.require_shape(name, (len(terms),), listing(terms))
        self.setting.context.priors.used.setdefault(name, f"{name} ~ {prior} on centred and scaled columns")
        to_given = self.scaling.to_user if stated else np.eye(len(terms))
        center, scale = (np.broadcast_to(each, len(terms)) for each in prior.params[-2:])
        root = to_given / (scale * (1 if prior.family == "Normal" else 2))[:, None]
        return fixed.NearlyNormal(prior, to_given, np.linalg.solve(to_given, center), root.T @ root)

    def _horseshoe(self, prior: Prior, shared: dict[str, Any]) -> fixed.Horseshoe:
        """The global scale is Piironen and Vehtari's for a logistic regression in which a `share` of slopes matter."""
        name, slopes = self.setting.name, shared["size"] - shared["intercept"]
        prior.require_shape(name, (), "it takes one prior")
        share, slab = prior.params
        if share >= 1 or not slopes:
            cure = "Give a share between 0 and 1." if slopes else "Add covariates, or remove the prior."
            raise InputError(f"The prior for {name}, {prior}, has no slopes to shrink. {cure}")
        self.scaling = Scaling(self.scaling.center, self.scaling.scale, np.eye(shared["size"]))  # each stands alone
        usual = share / (1 - share) * 2 / np.sqrt(len(self.setting.rows))
        self.setting.context.priors.used[name] += f" on centred and scaled columns; global ~ HalfCauchy({usual:.3g})"
        hyperparameters = (
            Hyperparameter(label="global", prior=Prior.of("HalfCauchy", usual), start=0.3),
            Hyperparameter(label="local", prior=Prior.of("HalfCauchy", 1), start=1.0, shape=(slopes,)),
        )
        self.coords = {**self.coords, f"{name}_local_level": self.columns.terms[-slopes:]}
        scales = {"slab": slab, "intercept_sd": COEFFICIENT_SD, "to_user": self.scaling.to_user}
        return fixed.Horseshoe(**shared, **scales, hyperparameters=hyperparameters)

    def design(self, rows: Rows) -> Design:
        return (
            self._fitted if rows.table is self.setting.rows.table else self._scaled(self.columns.columns_at(rows.table))
        )

    def _scaled(self, matrix: np.ndarray) -> Design:
        return Design(columns=self.scaling.apply(matrix, np.float32, "F").T)

    @cached_property
    def _fitted(self) -> Design:
        return self._scaled(self.columns.columns)

    def matrix(self, rows: Rows) -> np.ndarray:
        """The user's own columns."""
        if rows.table is self.setting.rows.table:
            return self.columns.matrix
        return new_rows.columns_for(self.columns, rows.table, self.setting.table)

    def at(self, draws: Draws, rows: Rows) -> Effect:
        matrix = self.matrix(rows)
        return lambda some: matrix[some] @ draws.values

    typical = at

    def shown(self) -> Rows:
        return Rows(Table(pd.DataFrame({"term": self.columns.terms}), "the coefficients"))

    def table(self, draws: Draws) -> tuple[pd.DataFrame, Effect]:
        return self.shown().table.frame, lambda some: draws.values[some]

    def explaining(self, values: np.ndarray) -> np.ndarray | None:
        """The scaled coefficients that give these values at the fitted rows, if any do."""
        if self.latent.intercept and not np.ptp(values):
            return values[0] * np.eye(self.latent.size)[0]
        columns = self._fitted.columns.astype(float)
        found = linalg.lstsq(columns @ columns.T, columns @ values)[0]
        return found if np.abs(found @ columns - values).max() < 1e-4 * np.abs(values).max() else None
