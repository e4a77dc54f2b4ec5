"""A linear predictor: some terms, and their designs at one set of rows."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxocc.latent.design import Design
from jaxocc.latent.fixed import Coefficients
from jaxocc.latent.term import Cache, Effects, Term
from jaxocc.sampling.indexing import take
from jaxocc.sampling.pytree import pytree, static


@pytree
class Predictor:
    """Each formula's terms begin with its coefficients. `site` is each row's, if any design is by site."""

    role: str = static()
    terms: tuple[Term, ...]
    designs: dict[str, Design]
    site: Any = None

    @property
    def coefficients(self) -> Coefficients:
        first = self.terms[0]
        assert isinstance(first, Coefficients)
        return first

    def coefficients_before(self, term: Term) -> Coefficients:
        """Those of the formula that the term is from."""
        earlier = self.terms[: [each.name for each in self.terms].index(term.name)]
        return next(each for each in reversed(earlier) if isinstance(each, Coefficients))

    @property
    def parts(self) -> list[str]:
        return [part for term in self.terms for part in term.parts]

    def design(self, name: str) -> Design:
        design = self.designs[name]
        return replace(design, level=self.site) if design.by_site else design

    def rows(self, rows: np.ndarray) -> "Predictor":
        designs = {name: design.rows(rows) for name, design in self.designs.items()}
        return replace(self, designs=designs, site=None if self.site is None else self.site[rows])

    def flattened(self, shape: tuple[int, ...]) -> "Predictor":
        """From designs over a grid to designs over its cells. Those with only columns, which may be many, stay."""

        def flat(array: Any) -> Any:
            return None if array is None else jnp.broadcast_to(array, shape).ravel()

        def each(design: Design) -> Design:
            if design.index is None and not design.by_site:
                return design
            columns = None if design.columns is None else jnp.stack([flat(column) for column in design.columns])
            return replace(design, columns=columns, level=flat(design.level), copy=flat(design.copy))

        return replace(
            self, designs={name: each(design) for name, design in self.designs.items()}, site=flat(self.site)
        )

    def __call__(self, effects: Effects, caches: Mapping[str, Cache]) -> Array:
        """The sum of the terms that `effects` holds."""
        held = (term for term in self.terms if term.name in effects)
        return self.of_levels({term.name: term.levels(effects, caches.get(term.name)) for term in held})

    def of_levels(self, named: Mapping[str, Array]) -> Array:
        """The same from the terms' levels, in their precision."""
        summands, by_site = [], []
        for term in self.terms:
            if term.name in named:
                design, levels = self.design(term.name), named[term.name]
                if design.by_site and design.is_lookup:  # these are summed first, and gathered once
                    by_site.append(levels)
                else:
                    summands += design.summands(levels)
        summands += [take(reduce(jnp.add, by_site), self.site)] if by_site else []
        by_shape: dict[tuple[int, ...], Array] = {}
        for each in summands:  # like shapes first, so that few sums run over a whole grid
            by_shape[each.shape] = by_shape[each.shape] + each if each.shape in by_shape else each
        return reduce(jnp.add, by_shape.values()) if by_shape else jnp.zeros((), jnp.float32)
