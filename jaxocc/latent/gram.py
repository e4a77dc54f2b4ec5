"""Weighted cross-products of terms' designs: Fisher information, and the precision of a conjugate draw.

They are summed in float64, because an intercept and the mean of a process are told apart by their priors alone.
On a shard, each is of that shard's rows.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxocc.latent.design import Design, cross
from jaxocc.latent.term import Cache, Term


class Placed(NamedTuple):
    """A term with its design in each set of rows that it enters."""

    term: Term
    designs: Mapping[str, Design]
    cache: Cache = None

    @property
    def by_site(self) -> bool:
        return next(iter(self.designs.values())).by_site

    def from_sites(self, columns: Float[Array, "site column"]) -> Float[Array, "value column"]:
        return self.term.project(self.cache, 0 * columns[:, 0], columns)[1]


@dataclass(frozen=True)
class Gram:
    """The sum, over sets of rows, of X' diag(weight) X.

    With `eliminated`, independent effects of the sites and their `variance`, it is the Schur complement in which those
    effects are free to follow the others.
    """

    weights: Mapping[str, Array]
    eliminated: Placed | None = None
    variance: Array | float = 0.0

    def unreduced(self, one: Placed, other: Placed) -> Array:
        """Between two terms' levels. If both are by site, only the diagonal."""
        shared = [rows for rows in one.designs if rows in other.designs]
        return jnp.asarray(sum(cross(one.designs[rows], self.weights[rows], other.designs[rows]) for rows in shared))

    def between(self, one: Placed, other: Placed) -> Array:
        """The same, reduced. If only one is by site, it must be the first."""
        whole, sites = self.unreduced(one, other), self.eliminated
        if sites is None:
            return whole
        left, right = self.unreduced(sites, one), self.unreduced(sites, other)
        pulled = left.T * self.variance / (1 + self.variance * self.unreduced(sites, sites))
        return whole - ((pulled * right.T).T if one.by_site else pulled @ right)

    def bordering(self, new: Placed, others: Sequence[Placed]) -> tuple[Array, Array]:
        """The block of one term's values, and that between them and the others' values."""

        def beside(other: Placed) -> Array:
            if not other.by_site:
                return self.between(new, other)
            if new.by_site:
                return self.between(new, other)[:, None] * other.term.loadings(other.cache)
            return other.from_sites(self.between(other, new)).T

        own = self.between(new, new)
        border = jnp.hstack([beside(other) for other in others]) if others else own.reshape(len(own), -1)[:, :0]
        return new.term.project(new.cache, own, border) if new.by_site else (own, border)

    def matrix(self, terms: Sequence[Placed]) -> Float[Array, "value value"]:
        """Of the terms' values, end to end."""
        matrix = self.bordering(terms[0], [])[0]
        for count in range(1, len(terms)):
            own, border = self.bordering(terms[count], terms[:count])
            matrix = jnp.block([[matrix, border.T], [border, own]])
        return matrix


def end_to_end(sizes: dict[str, int]) -> dict[str, slice]:
    """Where parts of these sizes lie in one vector."""
    found, start = {}, 0
    for name, size in sizes.items():
        found[name] = slice(start, start := start + size)
    return found


def spans(terms: Sequence[Term]) -> dict[str, slice]:
    return end_to_end({term.name: term.size for term in terms})
