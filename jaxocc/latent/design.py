"""How some rows read a term's levels."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxocc.sampling.across import split_like
from jaxocc.sampling.fusion import combined
from jaxocc.sampling.indexing import sum_by, take
from jaxocc.sampling.pytree import pytree, static


@pytree
class Design:
    """A sparse matrix. A row's `copy` and `level` choose a run of values, which its `columns` multiply.

    A formula's coefficients have columns alone, a random intercept a level alone, and a random slope both. Over a
    grid, the arrays only broadcast together, and `columns` is a tuple.

    Attributes:
        columns: (column, row); None stands for one column of ones.
        by_site: whether the levels are the sites. A `Predictor` then fills in `level`.
    """

    columns: Any = None
    level: Any = None
    copy: Any = None
    levels: int = static(default=1)
    copies: int = static(default=1)
    by_site: bool = static(default=False)

    @property
    def index(self) -> Any:
        if self.copy is None:
            return self.level
        return self.copy if self.level is None else self.copy * self.levels + self.level

    @property
    def runs(self) -> int:
        return self.copies * self.levels

    @property
    def width(self) -> int:
        return 1 if self.columns is None else len(self.columns)

    @property
    def is_lookup(self) -> bool:
        """Whether each row just takes its level's value."""
        return self.columns is None and self.copy is None

    def summands(self, values: Float[Array, " level"]) -> list[Array]:
        """Arrays whose sum is the product with `values`."""
        if self.columns is None:
            return [take(values, self.index)]
        if self.index is not None:
            table = values.reshape(self.runs, self.width)
            return [column * take(table[:, place], self.index) for place, column in enumerate(self.columns)]
        if isinstance(self.columns, tuple):
            return [values[place] * column for place, column in enumerate(self.columns)]
        return [combined(split_like(values, self.columns), self.columns)]

    def at_draws(self, values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """The same product in NumPy, at some rows, with the draws on the last axis."""
        if self.index is None:
            return self.columns[:, rows].T @ values
        chosen = values.reshape(self.runs, self.width, -1)[self.rows(rows).index]
        return chosen[:, 0] if self.columns is None else np.einsum("cr,rcd->rd", self.columns[:, rows], chosen)

    def rows(self, rows: np.ndarray | slice) -> "Design":
        arrays = {name: getattr(self, name) for name in ("columns", "level", "copy")}
        return replace(self, **{name: each[..., rows] for name, each in arrays.items() if each is not None})

    def among(self, rows: np.ndarray, count: int) -> "Design":
        """As these rows of so many, to the rest of which it adds nothing."""

        def padded(array: np.ndarray) -> np.ndarray:
            whole = np.zeros((*array.shape[:-1], count), array.dtype)
            whole[..., rows] = array
            return whole

        level, copy = (None if each is None else padded(each) for each in (self.level, self.copy))
        return replace(self, columns=padded(self.weighted(np.ones(len(rows), np.float32))), level=level, copy=copy)

    def weighted(self, weight: Any) -> Any:
        """The (column, row) array times each row's weight, in JAX or NumPy."""
        return weight[None] if self.columns is None else self.columns * weight

    def diagonal(self, weight: Float[Array, " row"]) -> Float[Array, " level"]:
        """Of X' diag(weight) X, for a design with an index."""
        squares = weight[None] if self.columns is None else self.columns**2 * weight
        return sum_by(squares.T, self.index, self.runs).ravel()

    def one_copy(self, copy: Array) -> "Design":
        return replace(self, columns=self.weighted((self.copy == copy).astype(jnp.float32)), copy=None, copies=1)


def cross(one: Design, weight: Float[Array, " row"], other: Design) -> Array:
    """one' diag(weight) other, in the weight's precision. Between two designs by site, only its diagonal."""
    if one.by_site and other.by_site:
        return sum_by(other.weighted(one.weighted(weight)[0])[0], one.level, one.levels)
    if one.index is None and other.index is None:
        return one.weighted(weight) @ other.columns.astype(weight.dtype).T
    if one.width > other.width:
        return cross(other, weight, one).T
    pair: Any = sum(each.index * step for each, step in ((one, other.runs), (other, 1)) if each.index is not None)
    sums = [sum_by(other.weighted(column).T, pair, one.runs * other.runs) for column in one.weighted(weight)]
    return jnp.stack([each.reshape(one.runs, -1) for each in sums], axis=1).reshape(one.runs * one.width, -1)


def collapse(design: Design, weight: Float[Array, " row"], owner: Array, count: int, outer: Design | None) -> Design:
    """The weighted sum of each owner's rows. `outer` has the owners' levels, if an owner's rows all share one."""
    if outer is None:
        return Design(columns=cross(Design(level=owner, levels=count), weight, design).T)
    return replace(outer, columns=sum_by(design.weighted(weight).T, owner, count).T)
