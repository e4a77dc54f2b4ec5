"""A fit's draws beside the model that explains them: what every table, figure and page is made from."""

from copy import copy
from functools import cached_property
from typing import Annotated, Any, Generic, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field

from jaxocc.engine import convergence, methods
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError, check_names
from jaxocc.results.analysis import Analysis
from jaxocc.results.assess import importance
from jaxocc.results.assess.checks import REPLICATES, Checks
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record

Probability = Annotated[float, Field(gt=0, lt=1)]
A = TypeVar("A", bound=Analysis, covariant=True)


class Result(Generic[A]):
    def __init__(self, record: Record, variables: Variables, analysis: A) -> None:
        self.record, self.variables, self.analysis = record, variables, analysis
        self.posterior, self.settings = record.posterior, record.settings
        self.cache: dict[Any, Any] = {}  # of whatever is slow to work out, under a key that begins with its name

    def with_analysis(self, analysis: Any) -> "Result[A]":
        """The same draws, under another view of the model."""
        other = copy(self)
        other.analysis, other.cache = analysis, {}
        return other

    @cached_property
    def shortfalls(self) -> pd.DataFrame:
        masks = self.variables.monitored(self.posterior)
        return convergence.shortfalls(self.posterior, masks, self.settings.target_ess)

    @property
    def converged(self) -> bool:
        if self.settings.approximate:
            return self._settled and (self._reported_error is None or self._reported_error.disputed is None)
        return self.record.run.warmed_up and bool((self.shortfalls["factor"] <= 1).all())

    @property
    def verdict(self) -> str:
        if self.settings.approximate:
            error = str(self._reported_error or "")
            return methods.verdict(self.settings.method, self._settled, self.record.run.out_of_time, error)
        return convergence.verdict(self.shortfalls, self.settings.target_ess, self.record.run.out_of_time)

    @property
    def _settled(self) -> bool:
        return self.record.run.warmed_up and bool(self.record.stats["settled"].all())

    @cached_property
    def _reported_error(self) -> importance.Error | None:
        return self._error(self.variables.reported) if "log_weight" in self.record.stats else None

    def _error(self, masks: convergence.Masks) -> importance.Error:
        log_weights = self.record.stats["log_weight"].to_numpy()
        if log_weights.ndim == 2:
            return importance.measure(*convergence.flatten(self.posterior, masks), log_weights)
        first, number = self.posterior.isel(chain=[0], draw=[0]), np.arange(log_weights.shape[2])
        species = first["species"].copy(data=number)
        owners = first[list(masks)].map(lambda each: each.notnull() * 0 + (species if "species" in each.dims else -1))
        owner = convergence.flatten(owners, masks)[1].ravel().astype(int)
        return importance.measure_species(*convergence.flatten(self.posterior, masks), owner, log_weights)

    @cached_property
    def cautions(self) -> list[str]:
        return self.analysis.cautions(self.record)

    @property
    def effort(self) -> str:
        method, run = self.settings.method, self.record.run
        size = f"{self.posterior.sizes['chain']} x {self.posterior.sizes['draw']:,}"
        thinned = f", one kept in {run.thin}" if run.thin > 1 else ""
        if paces := run.paces:
            most = f" to {max(paces):,}" if max(paces) > min(paces) else ""
            thinned += f" (a sweep is {min(paces):,}{most} scans of each quadrat)"
        warmup = f"{run.warmup:,} warm-up sweeps a chain" if run.warmed_up else "an unfinished warm-up"
        made = f"{size} draws{' by NUTS' * (method == 'nuts')}{thinned}, after {warmup}"
        if self.settings.approximate:
            made = {"map": "the mode", "vi": f"{size} variational draws"}.get(method, f"{size} approximate draws")
        where = f" on a {run.device.upper()}" if run.device else ""
        return f"{made}; seed {self.settings.seed}; {sum(run.seconds.values()):,.1f} s{where}"

    def require_draws(self, what: str) -> None:
        if self.settings.method == "map":
            raise InputError(f'{what} needs draws from the posterior, not its mode. Fit again without method="map".')

    def masks(self, variables: str | list[str] | None) -> convergence.Masks:
        masks, names = self.variables.reported, [variables] if isinstance(variables, str) else variables or []
        check_names(names, self.posterior.data_vars, "variable")
        return {name: masks.get(name, True) for name in names} or masks

    def summary(self, variables: str | list[str] | None = None, prob: float = 0.95) -> pd.DataFrame:
        table = convergence.summarise(self.posterior, self.masks(variables), prob)
        if (reported := self._reported_error) is not None:
            table["error"] = (self._error(self.masks(variables)) if variables else reported).by_parameter.to_numpy()
        if self.settings.approximate:  # independent draws mix perfectly, however far from the posterior they are
            return table.assign(ess_bulk=np.nan, ess_tail=np.nan, r_hat=np.nan, approximation=self.settings.method)
        return table

    def params(self, chain: int, draw: int) -> dict[str, np.ndarray]:
        sample = Sample(self.record)
        if chain >= sample.chains or not -len(sample.draws) <= draw < len(sample.draws):
            raise InputError(
                f"Give a `chain` below {sample.chains} and a `draw` below {len(sample.draws)}, counting from 0."
            )
        place = chain * len(sample.draws) + draw % len(sample.draws)
        return self.analysis.density(self.variables).read(lambda name: sample[name][..., place])

    def check(self, covariates: list[str] | None = None, seed: int = 0) -> Checks:
        self.require_draws("A check")
        if (key := ("check", covariates if covariates is None else tuple(covariates), seed)) not in self.cache:
            sample = Sample(self.record, REPLICATES, exactly=True)
            self.cache[key] = Checks(self.analysis.checks(sample, seed, covariates))
        return self.cache[key]
