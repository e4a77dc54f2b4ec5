"""`gp(x, y, season)`: a field that changes, as a first-order autoregression of whole fields."""

from collections.abc import Hashable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from jaxocc.engine.devices import on_cpu
from jaxocc.engine.runtime import precision
from jaxocc.errors import InputError
from jaxocc.latent.spatial import SpatialProcess
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.rows import Draws
from jaxocc.occupancy.terms.setting import Setting
from jaxocc.occupancy.terms.temporal import MOST_STEPS, Times
from jaxocc.occupancy.terms.varying import Copies
from jaxocc.readers.tables import Table
from jaxocc.spatial.space import Options
from jaxocc.surveys import new_rows

_MOST_FIELDS = 100


@jax.jit
def _fresh_fields(term: SpatialProcess, scales: Array, white: dict[str, Array]) -> Array:
    """(draw, point) values from the prior."""

    def one(scale: Array, white: dict[str, Array]) -> Array:
        cache = term.cache(scale)
        return term.export(term.draw(white, scale, cache), cache)

    return lax.map(lambda each: one(*each), (scales, white))


class SpaceTime(Copies):
    """There is a field for every step from the first time to the last, with data or not."""

    def __init__(self, setting: Setting, time: str, options: Options) -> None:
        self.times = times = Times(setting, time)
        self.step = times.whole_step()
        self.steps = np.round((times.values - times.values[0]) / self.step).astype(int)
        if (count := int(self.steps[-1]) + 1) > _MOST_FIELDS:
            raise InputError(
                f"it makes {count:,} fields, and the limit is {_MOST_FIELDS}. Group the {time}s into periods."
            )
        dim, labels = times.dim, times.labels
        if count > len(labels):
            every = times.values[0] + self.step * np.arange(count)
            dim, labels = f"{setting.name}_time", pd.Index(every.astype(labels.dtype))
        self.field = Field(replace(setting, copies=count), options)
        super().__init__(self.field, times.column, dim, labels, setting.context.priors.correlation(setting.name, 0))
        self.description = f"{self.field.description}; an autoregression in steps of {self.step:g}"

    def codes(self, table: Table) -> np.ndarray:
        """The steps from the first time. They may lie beyond the fitted ones, on either side."""
        if not (new := (codes := self.times.codes(table)) < 0).any():
            return self.steps[codes]
        steps = new_rows.steps_from(table, self.column, self.times.values[0], self.step, new, MOST_STEPS)
        return np.where(new, steps, self.steps[codes])

    def one(self, draws: Draws, code: int) -> Draws:
        """Beyond the fitted steps the autoregression runs on. So it does, from step 0, in the noise of new places."""
        kept, nearest = draws.hyperparameters["correlation"], int(np.clip(code, 0, len(self.labels) - 1))
        renewed, sign, values = np.sqrt(1 - kept**2), 1 if code >= 0 else -1, draws.values[nearest]
        for step in range(nearest + sign, code + sign, sign):
            values = kept * values + renewed * self._fresh(draws, step)
        mixture = tuple(
            (f"{draws.purpose} {step}", kept ** abs(code - step) * (renewed if step else 1))
            for step in range(0, code + sign, sign)
        )
        return replace(draws, values=values, mixture=mixture)

    def _fresh(self, draws: Draws, step: int) -> np.ndarray:
        term, size = self.field.latent, draws.sample.size
        white = {
            part: draws.sample.path_noise(f"{draws.purpose} {part} {step}", n)[:, 0].T for part, n in term.parts.items()
        }
        with on_cpu(), precision():
            scales = jnp.stack(
                [each.unconstrain(jnp.asarray(draws.hyperparameters[each.label])) for each in term.hyperparameters], 1
            )
            return np.asarray(_fresh_fields(term, scales, white)).reshape(size, -1).T

    @property
    def kind(self) -> Hashable:
        return SpaceTime, self.field.kind
