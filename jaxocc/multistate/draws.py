"""One quadrat's draws, by point rather than by tile."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit, softmax

from jaxocc.engine.compiled import persistent_cache
from jaxocc.engine.devices import on_cpu
from jaxocc.engine.runtime import precision
from jaxocc.multistate.regression import layout
from jaxocc.multistate.regression.formula import Rows
from jaxocc.multistate.structure import Structure
from jaxocc.readers.tables import Table
from jaxocc.results.assess.summaries import BLOCK
from jaxocc.results.sample import Sample
from jaxocc.spatial.smoother import Kernel, Tiles, composition


@partial(jax.jit, static_argnums=3)
def _compositions(tiles: Tiles, kernels: Kernel, occupants: jax.Array, states: int) -> jax.Array:
    return jax.lax.map(lambda draw: composition(tiles, draw[0], draw[1], states)[0], (kernels, occupants))


def lifted(matrices: np.ndarray, lift: np.ndarray) -> np.ndarray:
    """(..., to, from) matrices, once the odds of each move are multiplied by the (..., to) lift."""
    weights = matrices * np.where(np.eye(lift.shape[-1], dtype=bool), 1, lift[..., None])
    return weights / weights.sum(axis=-2, keepdims=True)


class QuadratDraws:
    """Draws are on the first axis. Points are in the order of their slots, so those near in order are near in space.

    Matrices have an axis of cells: one for all the points, or one for each.
    """

    def __init__(self, structure: Structure, sample: Sample, number: int) -> None:
        self.structure, self.sample, self.number = structure, sample, number
        members = structure.members[number]
        self.members = members[np.argsort(structure.slot[members])]
        self.xy, self.readings = (
            structure.census._xy[self.members],
            self.by_point(structure.data.quadrats.readings[number]),
        )
        self.transition, self.gaps = self._own("transition"), np.asarray(structure.data.quadrats.gaps)[number]
        self.steps = np.flatnonzero(self.gaps[np.asarray(structure.data.link)])  # within its own surveys
        self.has_neighbors = structure.data.neighborhood is not None
        self.cells = len(members) if structure.transition and layout.by_point(structure.transition) else 1
        self.kernel = None
        if "bandwidth" in sample:
            corr = self._own("bandwidth_corr") if "bandwidth_corr" in sample else np.zeros(sample.size)
            self.kernel = np.column_stack([self._own("bandwidth"), corr])

    @cached_property
    def occupants(self) -> np.ndarray:
        return np.moveaxis(self.by_point(self.sample["occupants"][self.number].swapaxes(-1, -2)), 1, 0)

    def _own(self, name: str) -> np.ndarray:
        return np.moveaxis(self.sample[name][self.number] if self.structure.data.named else self.sample[name], -1, 0)

    def by_point(self, values: object) -> np.ndarray:
        """From (tile, ..., slot) to (..., point)."""
        tiled = np.moveaxis(np.asarray(values), 0, -2)
        return tiled.reshape(*tiled.shape[:-2], -1)[..., : len(self.members)]

    def batches(self, steps: int | None = None) -> list[np.ndarray]:
        """Of draws, small enough to hold their matrices at so many steps."""
        cells = len(self.members) if self.has_neighbors else self.cells
        each = (steps or len(self.structure.data.link)) * cells * self.structure.data.states**2
        each = max(each, len(self.members) ** 2 * self.has_neighbors)
        return np.split(np.arange(size := self.sample.size), range(step := max(1, BLOCK // each), size, step))

    def covariates(self, steps: np.ndarray, at: Mapping[str, Any] | None = None, carry: bool = False) -> Table:
        """Of `transition`, by step and then cell."""
        assert self.structure.transition is not None
        points = np.tile(self.members[: self.cells], len(steps))
        rows = layout.step_rows(self.structure.census, points, np.repeat(steps, self.cells))
        return self.structure.transition.table(rows, at, carry=carry)

    def step_matrices(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """(draw, step, cell, to, from), before any neighbour has its say."""
        assert self.structure.transition is not None
        matrices = softmax(self.structure.transition.logits(rows, self.sample, draws), axis=-2)
        return matrices.reshape(len(draws), -1, self.cells, *matrices.shape[-2:])

    @cached_property
    def _own_rows(self) -> Rows:
        assert self.structure.transition is not None
        return self.structure.transition.rows(self.covariates(self.steps))

    def between(self, draws: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """(draw, link, cell, to, from), from each of some steps to the next; the identity beyond its own surveys."""
        states, inside = self.structure.data.states, np.searchsorted(self.steps, ends)
        if self.structure.transition is None or not len(self.steps):
            powers = [np.linalg.matrix_power(self.transition[draws], gap) for gap in np.diff(inside)]
            return np.stack(powers, axis=1)[:, :, None].repeat(self.cells, axis=2)
        steps = self.step_matrices(self._own_rows, draws)
        links = np.tile(np.eye(states), (len(draws), len(ends) - 1, self.cells, 1, 1))
        for step in range(inside[0], inside[-1]):
            link = np.searchsorted(inside, step, "right") - 1
            links[:, link] = steps[:, step] @ links[:, link]
        return links

    def into(self, draws: np.ndarray) -> np.ndarray:
        """(draw, time, cell, to, from), at each survey. The first ignores where it comes from."""
        links = self.between(draws, self.structure.census._survey_steps)
        start = np.broadcast_to(self._own("initial")[draws, None, None, :, None], links[:, :1].shape)
        return np.concatenate([start, links], axis=1)

    def neighbor_weights(self, draws: np.ndarray) -> np.ndarray:
        """(draw, point, source): the share of each point's neighbourhood that each other point makes up."""
        logs = -cdist(self.xy, self.xy, "sqeuclidean") / (
            2 * self.sample["neighborhood_bandwidth"][draws, None, None] ** 2
        )
        itself = np.eye(len(self.xy), dtype=bool)
        return softmax(np.where(itself, -1e300, logs), axis=-1) * ~itself

    def lift(self, draws: np.ndarray, occupants: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """From (draw, time, point) states to the (draw, time, point, state) factor in the odds of a move to each."""
        weights = self.neighbor_weights(draws) if weights is None else weights
        shares = weights[:, None] @ np.eye(self.structure.data.states)[occupants]
        return np.exp(self.sample["neighborhood_coef"].T[draws, None, None] * shares)

    @cached_property
    def _error_rows(self) -> tuple[Rows, np.ndarray]:
        """The distinct ones, and each reading's among them."""
        structure = self.structure
        assert structure.error is not None and structure.data.errors is not None
        used, cell = np.unique(self.by_point(structure.data.errors.cell[self.number]), return_inverse=True)
        fitted = structure.error.fitted
        return structure.error.rows(Table(fitted.frame.iloc[structure.error_rows[used]], fitted.name)), cell

    def error_rates(self, draws: np.ndarray) -> np.ndarray:
        """They broadcast to (draw, time, replicate, point)."""
        if self.structure.error is None:
            return self._own("error_rate")[draws, None, None, None]
        rows, cell = self._error_rows
        return expit(self.structure.error.logits(rows, self.sample, draws))[:, cell.reshape(self.readings.shape)]

    def local_composition(self, draws: np.ndarray, occupants: np.ndarray) -> np.ndarray:
        """From (draw, time, point) states to (draw, time, point, state), under those draws' kernels."""
        tiles = jax.tree.map(lambda leaf: leaf[self.number], self.structure.data.quadrats.tiles)
        padded = np.pad(occupants.astype(np.int8), ((0, 0), (0, 0), (0, tiles.present.size - len(self.members))))
        tiled = padded.reshape(*padded.shape[:2], *tiles.present.shape).swapaxes(1, 2)
        kernels = (
            None if self.kernel is None else self.kernel[draws] / [self.structure.spacing, self.structure.spacing, 1]
        )
        with on_cpu(), precision(), persistent_cache():
            shares = np.asarray(_compositions(tiles, kernels, tiled, self.structure.data.states))
        return self.by_point(shares.swapaxes(0, 1)).swapaxes(-1, -2)
