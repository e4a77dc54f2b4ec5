"""Multistate's fixed structure: where each point and reading lies in the sampler's arrays, and what is recorded."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from jaxocc.errors import InputError
from jaxocc.multistate.arrays import Data, Quadrat
from jaxocc.multistate.regression import layout
from jaxocc.multistate.regression.formula import Regression
from jaxocc.sampling.priors import Prior
from jaxocc.spatial.smoother import lay_tiles
from jaxocc.surveys.census import Census

_DIMS = {
    "transition": ("to_state", "from_state"),
    "error_rate": (),
    "misread_rate": (),
    "bandwidth": ("axis",),
    "bandwidth_corr": (),
    "initial": ("state",),
    "equilibrium": ("state",),
    "turnover_time": (),
    "damping_ratio": (),
}
DERIVED = ("misread_rate", "equilibrium", "turnover_time", "damping_ratio")
_OF_MATRIX = ("transition", *DERIVED[1:])
_MOST_NEIGHBORS = 2500  # points in a quadrat, since a sweep then visits every pair


class Formulas(NamedTuple):
    transition: Regression | None
    error: Regression | None
    neighborhood: bool

    @classmethod
    def of(cls, census: Census, transition: str | None, error: str | None, neighborhood: bool) -> "Formulas":
        def read(text: str | None, role: str) -> Regression | None:
            return None if text is None else Regression(text, role, census._covariates)

        transition = "1" if neighborhood and transition is None else transition
        return cls(read(transition, "transition"), read(error, "error"), neighborhood)


class Structure:
    """A census, laid out for one kernel.

    Attributes:
        quadrats: their names, or None if the census has no such column.
        members: each quadrat's points.
        spacing: the usual distance between neighbours; `reach` is that along x and along y in each quadrat.
        slot: each point's place in its quadrat's tiles, as tile * size + slot.
        cells: each reading's index in `data.quadrats.readings`.
        surveyed: (quadrat, time), whether there is a reading; `spanned` is true from the first such time to the last.
        census: the `source`; but with neighbours, it has a survey at every step.
        recorded: the variables of the posterior that each quadrat has. `coefficients` are the rest, and `parameters`
            are those of either kind that are not derived from others.
        distinct: for each recorded variable, the quadrats in which it is no copy of an earlier one's.
    """

    def __init__(
        self,
        census: Census,
        kernel: str,
        max_bandwidth: float | None,
        shared: bool,
        priors: Mapping[str, Prior],
        formulas: Formulas,
    ) -> None:
        self.census, self.kernel = census._at_every_step() if formulas.neighborhood else census, kernel
        self.source = census
        self.transition, self.error = formulas.transition, formulas.error
        self.regressions = [each for each in (self.transition, self.error) if each is not None]
        self.quadrats: Any = census._quadrats
        self.members = [np.flatnonzero(census._point_quadrat == each) for each in np.unique(census._point_quadrat)]
        self._measure(max_bandwidth)
        self.data = self._arrays(shared and len(self.members) > 1, priors, formulas.neighborhood)
        absent = {"none": ("bandwidth", "bandwidth_corr"), "full": ()}.get(kernel, ("bandwidth_corr",))
        leading = ("quadrat",) if self.data.named else ()
        self.recorded = [name for name in _DIMS if name not in absent]
        self.dims = {name: (*leading, *_DIMS[name]) for name in self.recorded}
        self.dims |= dict.fromkeys(("state_probability", "local"), ("stack", "tile", "survey", "state", "slot"))
        self.dims["occupants"] = ("stack", "tile", "survey", "slot")
        self.coords = dict.fromkeys(("state", "to_state", "from_state"), census._states) | {"axis": ["x", "y"]}
        if self.data.named:
            self.coords["quadrat"] = census._quadrats
        self.coefficients = self._add_formulas(formulas.neighborhood, priors)
        governed = {"transition": self.transition, "error_rate": self.error}
        own = [name for name in self.recorded if name not in DERIVED and governed.get(name) is None]
        self.parameters, self.distinct = [*self.coefficients, *own], self._distinct()

    def _add_formulas(self, neighborhood: bool, priors: Mapping[str, Prior]) -> list[str]:
        """Returns the names of their parameters."""
        census, data = self.census, self.data
        dims: dict[str, tuple[str, ...]] = {}
        if self.transition is not None:
            data = replace(data, transitions=layout.transitions(self.transition, census, self.slot, data, priors))
        if self.error is not None:
            errors, self.error_rows = layout.errors(self.error, census, self.cells, data, priors)
            data = replace(data, errors=errors)
        for each in self.regressions:
            dims |= each.dims
            self.coords |= each.coords
        if neighborhood:
            data = replace(data, neighborhood=layout.neighborhood(data, priors))
            dims |= {"neighborhood_coef": ("state",), "neighborhood_bandwidth": ()}
        self.data, self.dims = data, dims | self.dims
        return list(dims)

    def _distinct(self) -> dict[str, np.ndarray]:
        data, count = self.data, len(self.members)
        found, first = dict.fromkeys(self.recorded, np.ones(count, bool)), np.arange(count) == 0
        if data.shared:
            found |= dict.fromkeys(_OF_MATRIX, first)
        if data.transitions is not None and data.neighborhood is None:
            design, (steps, cells) = data.transitions.design, np.nonzero(data.transitions.averaged)
            rows = np.concatenate([design.columns, design.levels])[:, steps, cells].T
            found |= dict.fromkeys(_OF_MATRIX, _unlike_earlier(rows, cells * count // design.columns.shape[-1]))
        if data.errors is not None:
            found["error_rate"] = _unlike_earlier(np.asarray(data.errors.cell)[self.cells][:, None], self.cells[0])
            found |= {name: first for name in ("bandwidth", "bandwidth_corr") if name in found}
        return found

    @property
    def one_matrix(self) -> bool:
        """Whether several quadrats all have the same."""
        return len(self.members) > 1 and self.distinct["transition"].sum() == 1

    def reported(self) -> dict[str, Any]:
        """All but the random effects, and the zeros that stand for staying."""
        moves, found = ~np.eye(self.data.states, dtype=bool), {}
        for name in (each for each in self.coefficients if not each.endswith("_effect")):
            dims = self.dims[name]
            found[name] = moves.reshape(*moves.shape, *[1] * (len(dims) - 2)) if "to_state" in dims else True
        return found | dict.fromkeys(self.recorded, True)

    def _measure(self, max_bandwidth: float | None) -> None:
        """Find the usual distance between neighbours, which is the sampler's unit of length."""
        places = [np.unique(self.census._xy[members], axis=0) for members in self.members]
        nearest = [KDTree(xy).query(xy, k=2)[0][:, 1] for xy in places if len(xy) > 1]
        if not nearest and self.kernel != "none":
            raise InputError(
                "No quadrat has points at two locations, so there is nothing to smooth. Check `x`, `y` and `quadrat`, "
                'or use kernel="none".'
            )
        self.spacing = float(np.median(np.concatenate(nearest))) if nearest else 1.0
        self.reach = np.array([_spacing_by_axis(xy) for xy in places])
        if self.kernel == "isotropic":
            self.reach[:] = self.reach.min(axis=1, keepdims=True)
        side = float(max(np.ptp(xy, axis=0).max() for xy in places)) + self.spacing
        self.max_bandwidth = max_bandwidth or side

    def _arrays(self, shared: bool, priors: Mapping[str, Prior], neighborhood: bool) -> Data:
        census, states = self.census, len(self.census._states)
        groups, most = [census._xy[members] / self.spacing for members in self.members], max(map(len, self.members))
        if neighborhood and not 1 < most <= _MOST_NEIGHBORS:
            raise InputError(
                f"`neighborhood` needs quadrats of 2 to {_MOST_NEIGHBORS:,} points, and the largest has {most:,}. "
                "Check the column `quadrat`, or split a large one into several."
            )
        tiles, slots = lay_tiles(groups, most) if neighborhood else lay_tiles(groups)
        count, number, size = tiles.present.shape
        self.slot = np.concatenate(slots)
        quadrat, time = census._point_quadrat[census._point_of], census._time_of
        tile, slot = np.divmod(self.slot[census._point_of], size)
        self.cells = (quadrat, tile, time, census._replicate_of, slot)
        readings = np.full((count, number, len(census._times), census._replicate_of.max() + 1, size), -1, np.int32)
        readings[self.cells] = census._state_of

        self.surveyed = np.asarray((readings >= 0).any(axis=(1, 3, 4)))
        begun, unfinished = self.surveyed.cumsum(axis=1) > 0, self.surveyed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
        self.spanned = begun & unfinished
        gaps = np.where(begun[:, :-1] & unfinished[:, 1:], census._gaps, 0).astype(np.int32)
        read = np.zeros((count, len(census._times), states), bool)
        read[quadrat, time, census._state_of] = True
        spare = tiles.present.sum(axis=(1, 2))[:, None] - read.sum(axis=2)
        if (crowded := np.argwhere(spare < 0)).size:
            where = f" in quadrat {census._quadrats[crowded[0, 0]]}" if census._quadrats is not None else ""
            raise InputError(
                f"At time {census._times[crowded[0, 1]]}{where}, more states were read than there are points. In this "
                "model every reading shows the state of some point. Check the `point` and `quadrat` columns."
            )

        transition, initial, error = (priors[name] for name in ("transition", "initial", "error_rate"))
        transition.require_shape("transition", (states, states), "from_state, to_state")
        initial.require_shape("initial", (states,), "state")
        error.require_shape("error_rate", (), "one prior for all quadrats")
        arrays: tuple[Any, ...] = (
            Quadrat(tiles, readings, gaps),  # type: ignore[arg-type]
            np.repeat(np.arange(len(census._gaps), dtype=np.int32), census._gaps),
            np.concatenate([np.arange(gap, dtype=np.int32)[::-1] for gap in census._gaps]),
            np.float64(self.spacing),
            np.float64(self.max_bandwidth / self.spacing),
            np.broadcast_to(transition.params[0], (states, states)).T.copy(),
            np.broadcast_to(initial.params[0], states).copy(),
            np.array(error.params),
            *(
                self.kernel,
                int(census._gaps.max()),
                shared,
                size > 1 and bool((spare == 0).any()),
                census._quadrats is not None,
            ),
        )
        return Data(*arrays)


def _unlike_earlier(rows: np.ndarray, quadrat: np.ndarray) -> np.ndarray:
    """Whether each quadrat is the first to have its rows, in its proportions."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(rows), index=False)
    mixes = [tuple(each.value_counts(normalize=True).sort_index().items()) for _, each in hashes.groupby(quadrat)]
    return ~pd.Series(mixes).duplicated().to_numpy()


def _spacing_by_axis(xy: np.ndarray) -> np.ndarray:
    """The usual distance to the nearest point that lies mainly along x, and along y. On transects the two differ."""
    distance, near = KDTree(xy).query(xy, k=np.arange(1, min(len(xy), 64) + 1))
    offset = np.abs(xy[near] - xy[:, None])
    along = (offset >= offset[..., ::-1]) & (offset > 0)
    return np.median(np.where(along, distance[..., None], distance[:, -1:, None]).min(axis=1), axis=0)
