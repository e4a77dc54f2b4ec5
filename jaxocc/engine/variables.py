"""The names, dimensions and labels of what a sampler draws."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.engine.convergence import Masks
from jaxocc.engine.loop import Draws
from jaxocc.engine.sampler import Arrays
from jaxocc.errors import InputError, check_names


def _accept(values: Arrays) -> None:
    pass


def _unchanged(draws: Draws) -> Draws:
    return draws


@dataclass(frozen=True)
class Variables:
    """A model's variables, on the scale that the user sees.

    Attributes:
        dims: the dimensions of each recorded, derived, tracked and snapshot variable, in the order to show them.
        coords: the labels of each dimension.
        reported: the entries that a summary shows.
        startable: the parameters, to which the user may give values.
        check: refuses such values if they are out of range, and may tidy them in place.
        derive: adds the variables that are computed from the draws on the host.
        monitor: the entries that must converge, given the posterior. By default, those reported.
    """

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, Any]
    reported: Masks
    startable: Sequence[str] = ()
    check: Callable[[Arrays], None] = _accept
    derive: Callable[[Draws], Draws] = _unchanged
    monitor: Callable[[xr.Dataset], Masks] | None = None

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in self.dims[name])

    def monitored(self, posterior: xr.Dataset) -> Masks:
        return self.reported if self.monitor is None else self.monitor(posterior)

    def unpadded(self, arrays: Arrays) -> Arrays:
        """Without any entries past the ends of their labels."""
        ends: dict[str, Any] = {name: (..., *map(slice, self.shape(name))) for name in arrays}
        return {name: each[ends[name]] for name, each in arrays.items()}

    def label(self, arrays: Arrays, leading: tuple[str, ...] = ("chain", "draw")) -> xr.Dataset:
        variables = {name: ((*leading, *dims), arrays[name]) for name, dims in self.dims.items() if name in arrays}
        dataset = xr.Dataset(variables)
        labels = {dim: self.coords.get(dim, range(size)) for dim, size in dataset.sizes.items()}
        return dataset.assign_coords({dim: np.array(list(values)) for dim, values in labels.items()})

    def parse(self, given: Mapping[str, Any], what: str) -> Arrays:
        """Parameter values as full arrays. Labelled ones are matched by label, and anything else is broadcast."""
        check_names(given, self.startable, what)
        values = {}
        for name, value in given.items():
            dims, shape = self.dims[name], self.shape(name)
            try:
                if isinstance(value, pd.Series | pd.DataFrame):
                    labels = zip(dims[-value.ndim :], value.axes, strict=True)
                    named = {dim: list(axis) for dim, axis in labels if not _unlabelled(axis)}
                    value = xr.DataArray(value.to_numpy(), named, dims[-value.ndim :])
                if isinstance(value, xr.DataArray):
                    value = value.sel({dim: list(self.coords[dim]) for dim in dims if dim in value.coords})
                    value = value.expand_dims([dim for dim in dims if dim not in value.dims]).transpose(*dims)
                values[name] = np.broadcast_to(np.asarray(value, float), shape).copy()
            except (KeyError, TypeError, ValueError):
                raise InputError(
                    f"The {what} {name} should be a number, or an array of shape {shape} ({', '.join(dims)}), "
                    "with the model's labels if it has any."
                ) from None
            if not np.isfinite(values[name]).all():
                raise InputError(f"The {what} {name} is not finite. Give finite numbers.")
        self.check(values)
        return values


def _unlabelled(axis: pd.Index) -> bool:
    """pandas also makes a RangeIndex of evenly spaced labels, such as years."""
    return isinstance(axis, pd.RangeIndex) and (axis.start, axis.step) == (0, 1)
