"""Multistate's `Fit`."""

import warnings
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from pydantic import PositiveFloat

from jaxocc.errors import JaxoccWarning, checked, warn
from jaxocc.fitting.fit import Fit
from jaxocc.multistate import contrasts, identification, results
from jaxocc.multistate.analysis import MultistateAnalysis
from jaxocc.multistate.structure import Structure
from jaxocc.results.result import Probability, Result

if TYPE_CHECKING:  # these load matplotlib
    from jaxocc.multistate.plots import MultistatePlots
    from jaxocc.results.reporting import Narrative


class MultistateFit(Fit):
    """A fit of `Multistate`."""

    _result: Result[MultistateAnalysis]
    _nonspatial: "MultistateFit | None" = None  # kept by `compare_estimators`

    @property
    def _structure(self) -> Structure:
        return self._result.analysis.structure

    @checked
    def estimates(self, prob: Probability = 0.95) -> pd.DataFrame:
        """The paper's point estimates, with intervals: a row for each entry of each quadrat's parameters.

        `estimate` is the spatial median for the transition matrix and for compositions, so that they sum to 1, and the
        posterior mode for the rest. `from_state`, `to_state`, `state` and `axis` are empty where they do not apply.
        An interval is central, unless it must shift to hold its estimate. A formula's coefficients are in `summary`.
        """
        return results.estimates(self._structure, self.posterior, prob)

    @checked
    def compare_estimators(self, prob: Probability = 0.95, *, max_minutes: PositiveFloat | None = None) -> pd.DataFrame:
        """The paper's three estimators side by side, with the rows of `estimates`.

        The columns are `naive`, `nonspatial` and `spatial`, the last two with `_lower` and `_upper`. The non-spatial
        model is fitted here, until it converges or `max_minutes` pass. If this fit is that model, there is no
        `spatial`.
        """
        if self._structure.kernel == "none":
            return results.side_by_side(self._structure, {"nonspatial": self.estimates(prob)})
        if (other := self._nonspatial) is None or not other.converged:
            chains, target = self.posterior.sizes["chain"], self._record.settings.target_ess
            model = self.model._with(kernel="none")
            other = self._nonspatial = model.fit(self.seed, chains=chains, target_ess=target, max_minutes=max_minutes)
        tables = {"nonspatial": other.estimates(prob), "spatial": self.estimates(prob)}
        return results.side_by_side(self._structure, tables)

    @checked
    def true_states(self, quadrat: Any = None, prob: Probability = 0.95) -> pd.DataFrame:
        """Each point's true state (the paper's z) at each survey, in one quadrat or all.

        `reading` is its first reading then, `state` the most probable state, and `probability` that state's.
        `credible_set` lists the fewest states that hold `prob` between them, and `p[...]` gives every state's
        probability.
        """
        return results.true_states(self._structure, self._record, quadrat, prob)

    @checked
    def local_composition(self, quadrat: Any = None, prob: Probability = 0.95) -> pd.DataFrame:
        """Each state's share of the neighbourhood of each point (the paper's g) at each survey, in one quadrat or all.

        The mean and sd are over all draws. `lower` and `upper` come from the true states kept at up to 64 evenly spaced
        draws a chain, so they are rougher.
        """
        return results.local_composition(self._structure, self._record, quadrat, prob)

    @checked
    def contrast(
        self,
        quantity: contrasts.Quantity = "transition",
        by: str | dict[str, list[Any]] | None = None,
        *,
        at: dict[str, Any] | None = None,
        prob: Probability = 0.95,
    ) -> pd.DataFrame:
        """How a quantity would differ if every quadrat had one value of a covariate rather than another.

        Args:
            by: a covariate of `transition`, by default its first; or "quadrat". Each of its levels is set against the
                first; or a number's ninetieth percentile against its tenth. Choose others as in `{"height": [0, 2]}`.
            at: other covariates to hold at one value. The rest stay as they were.

        `estimate` is the median difference, and `probability_higher` the chance that it is above 0. `at_reference` and
        `at_value` are the medians on either side.
        """
        structure = self._structure
        found = contrasts.compared(structure, self._result, by or contrasts.usual(structure), at or {})
        if quantity in contrasts.LONG_RUN and structure.data.neighborhood is not None:
            warn(contrasts.AS_THEY_WERE)
        return contrasts.table(structure, found, quantity, prob)

    @checked
    def project(self, time: float, quadrat: Any = None, *, at: dict[str, Any] | None = None) -> pd.DataFrame:
        """Each point's chance of holding each state at a time after its last survey, with columns as in `true_states`.

        `at` sets covariates from that survey on. Any other keeps its last known value, but `time` goes on. For
        shares of a whole quadrat, with intervals, use `predict`.
        """
        return results.projected(self._structure, self._record, time, quadrat, at or {})

    def unidentified(self) -> pd.DataFrame:
        """The parameters about which the data say little: a row for each, with its quadrat and the reason.

        `set_aside` marks those that the run did not wait for, and that the verdict on convergence leaves out.
        """
        return identification.unidentified(self._structure, self.posterior)

    @property
    def plot(self) -> "MultistatePlots":
        """The figures, such as `fit.plot.transitions()`. Print it to list them."""
        from jaxocc.multistate.plots import MultistatePlots

        return MultistatePlots(self._result, self._brief_nonspatial)

    def _brief_nonspatial(self) -> xr.Dataset | None:
        """The non-spatial posterior if there is one; or else, unless that would be slow, a run long enough to plot."""
        if self._nonspatial is not None:
            return self._nonspatial.posterior
        if self._record.run.out_of_time or self._structure.data.has_formula:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxoccWarning)  # the figure leaves out, and counts, what has not settled
            model = self.model._with(kernel="none")
            half = model._sampling().warmup // 2  # and never longer than the fit itself
            warmup = min(half, self._record.run.warmup)
            draws = min(2 * half if len(self._structure.members) > 1 else 5 * half, self.posterior.sizes["draw"])
            return model.fit(self.seed, chains=2, warmup=warmup, draws=draws, progress=False).posterior

    def _tables(self) -> dict[str, pd.DataFrame]:
        each = [
            contrasts.every_quantity(self._structure, self._result, name)
            for name in contrasts.variables(self._structure)
        ]
        return ({"contrasts.csv": pd.concat(each, ignore_index=True)} if each else {}) | {
            "estimates.csv": self.estimates(),
            "true_states.csv": self.true_states(),
            "unidentified.csv": self.unidentified(),
        }

    def _narrative(self) -> "Narrative":
        from jaxocc.multistate.report.narrative import narrative

        return narrative(self._structure, self._result, self.plot)
