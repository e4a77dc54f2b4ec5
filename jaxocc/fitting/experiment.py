"""What a model supplies to a simulation study."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from jax import Array

from jaxocc.engine.convergence import Masks
from jaxocc.engine.loop import Draws
from jaxocc.engine.sampler import Data, Values
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError
from jaxocc.surveys.selection import Selection


class Experiment(ABC):
    """It ignores the results in `data`. *Outcomes* are new results, as one flat int8 array."""

    tracked: ClassVar[tuple[str, ...]] = ()  # the running means that `scores` reads

    def __init__(self, variables: Variables, data: Data, required: Sequence[str]) -> None:
        """`required` names what the truth must give."""
        self.variables, self.data, self.required = variables, data, required

    @staticmethod
    @abstractmethod
    def simulate(key: Array, truth: Values, data: Data) -> tuple[Array, Values]:
        """Outcomes, and the true values of what the sampler records and tracks."""

    @staticmethod
    @abstractmethod
    def attach(data: Data, outcomes: Array) -> Data:
        """The data, with these outcomes."""

    @abstractmethod
    def cells(self) -> np.ndarray:
        """For each outcome, a number that any model of the same tables gives it; -1 where it is padding."""

    def shape(self, name: str) -> tuple[int, ...]:
        """Of one of `derive`'s variables; any that the model does not know is a single number."""
        return self.variables.shape(name) if name in self.variables.dims else ()

    def free_shape(self, name: str) -> tuple[int, ...]:
        """The shape in which to draw a true value; it is then broadcast."""
        return self.variables.shape(name)

    def with_decline(self, truth: dict[str, np.ndarray], decline: float) -> dict[str, np.ndarray]:
        raise InputError("`decline` is for the occupancy models. Remove it.")

    def derive(self, draws: Draws) -> Draws:
        return self.variables.derive(draws)

    def reported(self) -> Masks:
        return self.variables.reported

    def point_estimate(self, name: str, draws: np.ndarray) -> np.ndarray:
        """From (draw, ...)."""
        return draws.mean(axis=0)

    def interval(self, draws: np.ndarray, estimate: np.ndarray, prob: float) -> np.ndarray:
        """Its two ends, from (draw, ...)."""
        return np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)

    def scores(self, means: Draws, truth: Draws) -> dict[str, float]:
        """Errors that are summed over a long array."""
        return {}

    def naive(self, outcomes: np.ndarray) -> Draws:
        raise InputError('method = "naive" is for Multistate. Remove that estimator.')


def declining(
    terms: Sequence[str], chosen: Selection, truth: dict[str, np.ndarray], decline: float, cdf: Any, inverse: Any
) -> dict[str, np.ndarray]:
    """Set the coefficient of `trend`, so that occupancy falls by this share as it goes from 0 to 1."""
    if not {"Intercept", "trend"} <= set(terms):
        raise InputError('`decline` sets the coefficient of `trend`. Add it to the model: occupancy = "trend".')
    units = chosen.units.frame["trend"].groupby(chosen.unit_season)
    if not np.allclose(
        [units.min().iloc[0], units.max().iloc[0], units.min().iloc[-1] - 1, units.max().iloc[-1] - 1], 0
    ):
        raise InputError("`decline` needs a `trend` that is 0 in the first season and 1 in the last. Rescale it.")
    coefficients, trend = truth["occupancy_coef"].copy(), terms.index("trend")
    if not ((last := cdf(coefficients[..., 0]) * (1 - decline)).min() > 0 and last.max() < 1):
        raise InputError(f"`decline` is {decline:g}, which takes occupancy outside 0 to 1. Give 0.3 for a fall of 30%.")
    coefficients[..., trend] = (inverse(last) - coefficients[..., 0]) * (decline != 0)
    return truth | {"occupancy_coef": coefficients}
