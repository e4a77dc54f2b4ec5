"""What a model supplies for the work after a fit: its density, predictions, scores and checks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxocc.engine.sampler import Data
from jaxocc.engine.variables import Variables
from jaxocc.readers.tables import Table
from jaxocc.results.assess.checks import Check
from jaxocc.results.assess.scores import Blocks, Units
from jaxocc.results.density import Density
from jaxocc.results.sample import Sample
from jaxocc.storage.record import Record
from jaxocc.surveys.raster_rows import Needs


class Prediction(NamedTuple):
    """A checked table, and the way to its values."""

    table: Table
    values: Callable[[slice], np.ndarray]  # of some rows, as (row, label, draw)
    dim: str | None = None
    labels: Sequence[Any] = (None,)


class Analysis(ABC):
    """A model evaluated at draws. It scores all its data, though the draws may come from a fit to part of them."""

    quantities: tuple[str, ...]  # that can be predicted; the first is the default
    keys: ClassVar[tuple[str, ...]]  # the columns that say what a row is

    @property
    def crs(self) -> str | None:
        """The map that `x` and `y` are on, if it is known."""
        return None

    def by_site(self) -> Self:
        """The same, but scoring all of a site's results as one unit."""
        return self

    def cautions(self, record: Record) -> list[str]:
        """What a user must know before trusting this fit, beyond convergence."""
        return []

    @abstractmethod
    def density(self, variables: Variables) -> Density: ...

    @abstractmethod
    def needs(self, what: str, typical: bool) -> Needs:
        """What rasters must supply, to predict from them."""

    @abstractmethod
    def predict(self, sample: Sample, source: Any, what: str, typical: bool) -> Prediction: ...

    @abstractmethod
    def units(self) -> Units: ...

    @abstractmethod
    def log_likelihood(self, sample: Sample, held: np.ndarray | None = None) -> Blocks:
        """Of every unit; or of those `held` out of the fit that gave `sample`."""

    @abstractmethod
    def without(self, held: np.ndarray) -> Data:
        """The sampler's arrays with nothing observed at these units. Scaling, priors and knots stay as they are."""

    @abstractmethod
    def checks(self, sample: Sample, seed: int, covariates: list[str] | None) -> dict[str, Check]: ...
