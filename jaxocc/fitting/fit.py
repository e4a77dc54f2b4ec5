"""The result of fitting any model."""

import warnings
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from jaxocc import display
from jaxocc.engine.devices import DeviceName
from jaxocc.engine.runtime import release_memory
from jaxocc.engine.sampler import Data
from jaxocc.errors import JaxoccWarning, checked, suggest, warn
from jaxocc.fitting.model import Model
from jaxocc.fitting.registry import classes
from jaxocc.results import scoring
from jaxocc.results.assess.checks import Checks
from jaxocc.results.assess.scores import Score
from jaxocc.results.prediction import SUMMARY_DRAWS, Predictor
from jaxocc.results.result import Probability, Result
from jaxocc.storage.record import Record

if TYPE_CHECKING:  # these load matplotlib, which a fit may never need
    from jaxocc.results.plotting import Plots
    from jaxocc.results.reporting import Narrative


class Fit:
    """Posterior draws, with the model, data and sampler state behind them. Made by `model.fit` and `jaxocc.load`.

    Each model has a subclass, which adds its own results, such as `fit.occupancy()`, and its own figures.
    """

    def __init__(self, groups: dict[str, xr.Dataset], header: dict[str, Any]) -> None:
        self._groups, self._header = groups, header

    @classmethod
    def _of(cls, model: Model, record: Record) -> Self:
        """A fit that has just been made, and so warns of what is wrong with it."""
        fit = cls(record.groups, record.header)
        fit.model = model
        for message in ([] if fit.converged and not fit.approximate else [fit._result.verdict]) + fit._result.cautions:
            warn(message)
        return fit

    @property
    def _record(self) -> Record:
        return Record(self._groups, self._header)

    @cached_property
    def _result(self) -> Result[Any]:
        return Result(self._record, self.model._variables(), self.model._analysis())

    def _tables(self) -> dict[str, pd.DataFrame]:
        """What `jaxocc fit` writes beside the summary, by file name."""
        return {}

    def _narrative(self) -> "Narrative":
        """The model's own part of the report."""
        raise NotImplementedError

    @cached_property
    def model(self) -> Model:
        """The model that was fitted. After `load` it is rebuilt on first use, so the draws open whatever happens."""
        header, record = self._header, self._record
        model_class, source_class = classes(header["kind"])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxoccWarning)  # all were given when it was fitted
            source = source_class._restore(record.tables(), header["source"])
            model = model_class._restore(source, header["arguments"], record.model_arrays(), header["notes"])
        release_memory()
        return model

    @property
    def posterior(self) -> xr.Dataset:
        """The draws, with dimensions (chain, draw, ...), on the scale of the user's covariates."""
        return self._groups["posterior"]

    @property
    def seed(self) -> int:
        return self._record.settings.seed

    @property
    def seconds(self) -> dict[str, float]:
        """Wall-clock time spent on `compile`, `warmup` and `sampling`."""
        return dict(self._record.run.seconds)

    @property
    def device(self) -> str | None:
        """The kind of device that made the latest draws: "cpu" or "gpu". None if a stored fit does not say."""
        return self._record.run.device

    @property
    def method(self) -> str:
        return self._record.settings.method

    @property
    def approximate(self) -> bool:
        """Whether the method was "laplace", "vi" or "map", which do not give the posterior itself."""
        return self._record.settings.approximate

    @property
    def converged(self) -> bool:
        """Whether R-hat is at most 1.01, and the effective sample size at least `target_ess`, throughout.

        Among over 500 parameters, one in a hundred may have an R-hat of 1.02. For an approximate fit, it says only
        whether the optimiser settled.
        """
        return self._result.converged

    @checked
    def summary(self, variables: str | list[str] | None = None, prob: Probability = 0.95) -> pd.DataFrame:
        """Mean, sd, central interval, bulk and tail ESS, and R-hat: of the reported parameters, or of `variables`."""
        return self._result.summary(variables, prob)

    @checked
    def params(self, chain: NonNegativeInt = 0, draw: int = -1) -> dict[str, np.ndarray]:
        """Every parameter at one draw, random effects included, as `model.log_density` takes them.

        `draw` counts among the draws at which the random effects were kept.
        """
        return self._result.params(chain, draw)

    @checked
    def predict(
        self, table: Any, what: str | None = None, *, draws: PositiveInt | None = None, typical: bool = False
    ) -> xr.DataArray:
        """Draws at each row of a table, as (chain, draw, row), and then species or state if there are several.

        Args:
            table: a DataFrame or a path, with the covariates, the season, and `site` or `x` and `y`. For Multistate,
                `time` and any `quadrat`; a covariate there holds at every step after the last survey.
                Or GeoTIFFs, as `Surveys.with_rasters` takes them; a mapping may hold
                constants too, such as `"season": 2020`, which by default is the last.
            what: "occupancy" or "detection"; with many species "richness"; or where the model has them "colonization",
                "extinction", "equilibrium", "false_positive" or "abundance". Multistate has only "composition".
            draws: use about this many, evenly spaced. By default, all at which the random effects were kept; the
                result's `draw` says which those are.
            typical: predict for a site and season whose random effects are the average of the fitted ones. Then only
                the covariates are needed.
        """
        return Predictor(self._result, table, what, draws, typical).draws()

    @checked
    def predict_summary(
        self,
        table: Any,
        what: str | None = None,
        *,
        out: Path | None = None,
        prob: Probability = 0.95,
        draws: PositiveInt | None = SUMMARY_DRAWS,
        typical: bool = False,
        crs: str | int | None = None,
    ) -> pd.DataFrame | Path:
        """The mean, sd and interval of `predict`, found in chunks, so that the table may have millions of rows.

        With `out`, a path that ends in .csv or .tif, they are written there rather than returned. `crs` names the
        map that the sites' `x` and `y` are on, such as "EPSG:27700", if the fit does not know it.
        """
        return Predictor(self._result, table, what, draws, typical).summary(out, prob, crs)

    @checked
    def check(self, covariates: list[str] | None = None, *, seed: NonNegativeInt = 0) -> Checks:
        """Posterior predictive checks, each with a verdict and a plot.

        An occupancy model is also checked against `covariates`: by default, every column that could be one.
        """
        return self._result.check(covariates, seed)

    @checked
    def waic(self, *, draws: PositiveInt | None = None, by_site: bool = False) -> Score:
        """The widely applicable information criterion, on the scale of `elpd`. The arguments are as for `loo`."""
        return scoring.estimate(self._result, "waic", draws, by_site)

    @checked
    def loo(self, *, draws: PositiveInt | None = None, by_site: bool = False) -> Score:
        """Leave-one-out cross-validation, by Pareto-smoothed importance sampling.

        `draws` is as for `predict`. With `by_site` an occupancy model's unit is a whole site, as it always is under
        dynamics, and not a site-season.
        """
        return scoring.estimate(self._result, "loo", draws, by_site)

    @checked
    def kfold(
        self,
        k: Annotated[int, Field(ge=2)] = 5,
        folds: Literal["random", "blocks"] = "random",
        *,
        block_size: PositiveFloat | None = None,
        seed: NonNegativeInt = 0,
        draws: PositiveInt | None = None,
        max_minutes: PositiveFloat | None = None,
        progress: bool | None = None,
        device: DeviceName = "auto",
        by_site: bool = False,
    ) -> Score:
        """Fit the model `k` times, each without some sites or points, and score its predictions of them.

        Args:
            folds: whether they are held out one by one, or in squares of side `block_size`.
            seed: deals the folds. Fits of the same data get the same folds.
            draws, max_minutes, progress, device: for each fit, as for `model.fit`.
            by_site: as for `loo`.
        """
        runner = self.model._runner(self._record.settings)
        chains, warmup = self.posterior.sizes["chain"], self._record.run.warmup

        def refit(data: Data) -> Result:
            fold = replace(runner, sampling=replace(runner.sampling, data=data))
            plan = fold.plan(chains=chains, warmup=warmup, draws=draws, max_minutes=max_minutes, device=device)
            return Result(fold.run(plan, progress), fold.variables, self._result.analysis)

        return scoring.cross_validate(self._result, k, folds, block_size, seed, by_site, refit)

    @property
    def plot(self) -> "Plots":
        """The model's figures, such as `fit.plot.trace()`. Print it to list them."""
        from jaxocc.results.plotting import Plots

        return Plots(self._result)

    @checked
    def extend(
        self,
        draws: PositiveInt | None = None,
        *,
        max_minutes: PositiveFloat | None = None,
        progress: bool | None = None,
        device: DeviceName = "auto",
    ) -> Self:
        """A new Fit with `draws` more in each chain, or as many as convergence needs. This one is unchanged."""
        self._result.require_draws("Extending")
        runner = self.model._runner(self._record.settings)
        return self._of(self.model, runner.extend(self._record, draws, max_minutes, device, progress))

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything to one netCDF file, in ArviZ's layout. `jaxocc.load` reads it."""
        record = self._record
        (record if record.holds_model else record.with_model(self.model._definition)).write(Path(path))

    @checked
    def to_arviz(self, log_likelihood: bool = False) -> xr.DataTree:
        """The draws and the sampler's statistics as a DataTree, which is what ArviZ works on.

        `log_likelihood` adds that of each unit, which `az.loo` and `az.compare` need. The tree then has only the draws
        at which the random effects were kept.
        """
        shown = {name: group.copy() for name, group in self._groups.items() if name in ("posterior", "sample_stats")}
        if log_likelihood:
            pointwise = scoring.for_arviz(self._result)
            shown = {name: each.sel(draw=pointwise["draw"]) for name, each in shown.items()}
            shown["log_likelihood"] = pointwise
        return xr.DataTree.from_dict(shown)

    def report(self, path: str | PathLike[str] = "report.html") -> Path:
        """Write a self-contained HTML report, and return its path."""
        from jaxocc.results.reporting import write_report

        return write_report(self._result, self.model._description(), self._narrative, Path(path))

    if not TYPE_CHECKING:  # or a type checker would accept any name

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or name == "model":
                raise AttributeError(name)
            if hasattr(type(self), name):  # a property that raised an AttributeError of its own
                return object.__getattribute__(self, name)
            names = [each for each in dir(self) if each[0] != "_"]
            raise AttributeError(f"A {type(self.model).__name__} fit has no {name!r}. {suggest(name, names)}")

    def __repr__(self) -> str:
        result = self._result
        return "\n".join([f"{type(self.model).__name__} fit: {result.effort}", result.verdict, *result.cautions])

    def _repr_html_(self) -> str:
        return display.panel(*repr(self).split("\n"), table=self.summary())
