"""`gp(x, y)`: a Gaussian process over space."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from jaxocc.errors import InputError, listing, rounded
from jaxocc.latent.design import Design
from jaxocc.latent.spatial import SpatialProcess
from jaxocc.latent.term import Naming
from jaxocc.occupancy.terms.groups import site_rows
from jaxocc.occupancy.terms.rows import Draws, Effect, Rows
from jaxocc.occupancy.terms.setting import Setting
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.spatial.space import Options, build_space
from jaxocc.spatial.surface import Surface
from jaxocc.surveys import new_rows
from jaxocc.surveys.degrees import find_degrees


def _remote(sites: pd.Index, xy: np.ndarray) -> list[str]:
    """A note on sites so remote that they stretch the grid and the prior on the length."""
    distance = np.hypot(*(xy - np.median(xy, axis=0)).T)
    if not (usual := np.quantile(distance, 0.9)) or not (far := distance > 10 * usual).any():
        return []
    return [f"Far from all the other sites, which widens the length's prior: {listing(sites[far])}. Check x and y."]


class Field(FormulaTerm):
    """`knot` names the dimension of its points, and `innovations` an NNGP's part in the sampler."""

    latent: SpatialProcess
    picture = "map"

    def __init__(
        self, setting: Setting, options: Options, knot: str | None = None, innovations: str | None = None
    ) -> None:
        super().__init__(setting)
        context, name = setting.context, setting.name
        self.xy, knot = context.coordinates(options.removal), knot or f"{name}_knot"
        gridded = options.method in ("asor", "sor", "closest")
        degrees = find_degrees(context.surveys, self.xy, "grid_step", options.step if gridded else None)
        if degrees is not None and degrees.sure:
            raise InputError(degrees.message)
        for note in ([degrees.message] if degrees else []) + _remote(context.chosen.sites, self.xy):
            context.note(note)
        self.space = space = build_space(self.xy, options, setting.layout, setting.copies)
        setting.store(space.layout)
        self.dims, self.coords = (knot,), {knot: range(len(space.field.points))}
        self.description = f"{space.description}; {options.kernel} kernel"
        # A chain is slow to leave a field too stiff for the data, so more knots start it shorter
        length = context.priors.length(name, space.extent, 1 / 4, min(0.2, 2 / space.field.sizes[0] ** 0.5))
        self.latent = SpatialProcess(
            name=name,
            size=space.field.sizes[0],
            naming=Naming(name, f"{knot}_effect", long=True),
            hyperparameters=(setting.sd(start=1.0), length),
            field=space.field,
            innovations=innovations or f"{name}_innovations",
        )

    def design(self, rows: Rows) -> Design:
        return Design(levels=len(self.xy), by_site=True)

    def _surface(self, draws: Draws) -> Surface:
        sd, length = draws.hyperparameters["sd"], draws.hyperparameters["length"]
        return Surface(self.space, draws.values, sd, length, lambda places: draws.noise(new_rows.hashed(places)))

    def at(self, draws: Draws, rows: Rows) -> Effect:
        surface, xy = self._surface(draws), rows.xy
        assert xy is not None
        if rows.joint:
            surface.make_joint(xy)
        return lambda some: surface(xy[some])

    def typical(self, draws: Draws, rows: Rows) -> Effect:
        average = self._surface(draws)(self.xy[:: 1 + len(self.xy) // 4096]).mean(axis=0)
        return lambda some: average

    def shown(self) -> Rows:
        return site_rows(self.setting)

    @property
    def tracked_dims(self) -> tuple[str, ...]:
        return ("site",)

    @property
    def kind(self) -> Hashable:
        """Two fields are told apart by their kernels, or by the grids that set their scales."""
        return Field, self.space.options.kernel, self.space.options.step

    def cautions(self, posterior: xr.Dataset) -> list[str]:
        name, step = self.latent.name, self.space.step
        if (
            not step
            or f"{name}_length" not in posterior
            or (length := float(posterior[f"{name}_length"].median())) >= step
        ):
            return []
        sds = f"{name}_sd{', site_sd' * ('site_sd' in posterior)}"
        return [
            f"The spatial pattern's length, about {rounded(length)}, is less than grid_step ({rounded(step)}). "
            f"The knots are too far apart to follow it, so {name}_length, {sds} and the maps' detail "
            f"depend on the grid. Try grid_step={rounded(length / 2, 2)}, or {self.space.options.keyword}='nngp'."
        ]
