"""The likelihood's Fisher information at one point, between any terms: see models/occupancy, "The mass matrix"."""

from abc import ABC, abstractmethod
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxocc.latent.design import Design, collapse
from jaxocc.latent.gram import Gram, Placed
from jaxocc.latent.replicated import Replicated
from jaxocc.latent.term import Term, single
from jaxocc.occupancy.sampler.data import Data, Point
from jaxocc.sampling.across import summed
from jaxocc.sampling.indexing import sum_by, take

_CLUSTERS = "clusters"  # the set of rows to which each term's scores are summed


class Information(ABC):
    point: Point
    data: Data
    gram: Gram

    @abstractmethod
    def placed(self, term: Term, design: Design | None = None) -> Placed: ...

    @abstractmethod
    def diagonal(self, term: Term) -> Float[Array, " level"]: ...

    @abstractmethod
    def alone(self, term: Term) -> Array:
        """What stands for a term's own block."""

    def _collapsed(self, term: Term, design: Design | None, score: Array, cluster: Array) -> Design:
        data = self.data
        outer = data.by_cluster.get(term.name) if design is None else None
        design = design or data.predictor_of(term).design(term.name)
        outer = replace(design, level=data.unit_site) if design.by_site else outer
        return collapse(design, score, cluster, len(data.unit_site), outer)

    def block(self, term: Term, beside: list[Placed], gram: Gram | None = None) -> tuple[Array, Array]:
        """A term's own block, or that of each of its copies; and the block between its values and some others."""
        gram = gram or self.gram
        if not isinstance(term, Replicated):
            own, border = gram.bordering(self.placed(term), beside)
            return summed(own), summed(border)
        design = self.data.predictor_of(term).design(term.name)

        def one(copy: Array) -> tuple[Array, Array]:
            return gram.bordering(self.placed(term.each, design.one_copy(copy)), beside)

        own, border = lax.map(one, jnp.arange(term.copies))
        return summed(own), summed(border.reshape(term.size, border.shape[-1]))

    def border(self, term: Term, beside: list[Placed]) -> Array:
        return self.block(term, beside)[1]

    def own(self) -> dict[str, Array]:
        """Of each term that has a scale to move, apart from the shared fields."""
        moving = {name: term for name, term in self.data.terms.items() if term.hyperparameters}
        return {name: self.alone(term) for name, term in moving.items() if not term.projected or term.block != "shared"}

    def _links_levels(self, term: Term) -> bool:
        """Whether a cluster's rows have several of the term's levels."""
        role = self.data.predictor_of(term).role
        return self.data.likelihood.cluster_of(role) is not None and term.name not in self.data.by_cluster


class Expected(Information):
    """In closed form, for the static likelihood."""

    def __init__(self, point: Point, data: Data) -> None:
        self.point, self.data, self.information = point, data, data.static.information(data.predict(point))
        self.gram = Gram(self.information.complete | {_CLUSTERS: -self.information.missing})

    def placed(self, term: Term, design: Design | None = None) -> Placed:
        predictor = self.data.predictor_of(term)
        whole = at_units = design or predictor.design(term.name)
        if (unit := self.data.likelihood.cluster_of(predictor.role)) is not None:
            at_units = self._collapsed(term, design, self.information.score[predictor.role], unit)
        return Placed(term, {predictor.role: whole, _CLUSTERS: at_units}, self.point.caches.get(term.name))

    def unit_scores(self, role: str) -> Float[Array, " unit"]:
        unit = self.data.likelihood.cluster_of(role)
        return jnp.ones(()) if unit is None else sum_by(self.information.score[role], unit, len(self.data.unit_site))

    def by_row(self, role: str) -> Float[Array, " row"]:
        """A row's share of the information in a change to all its unit's rows."""
        lost, unit = self.information.missing * self.unit_scores(role), self.data.likelihood.cluster_of(role)
        return self.information.complete[role] - (
            lost if unit is None else take(lost, unit) * self.information.score[role]
        )

    def diagonal(self, term: Term) -> Array:
        predictor = self.data.predictor_of(term)
        design = predictor.design(term.name)
        sums = design.diagonal(self.by_row(predictor.role))
        return single(jnp.maximum(sums if design.by_site else summed(sums), 0))

    def complete(self, term: Term) -> Array:
        """A term's own block, if the states were known. That is never less than the true one."""
        predictor = self.data.predictor_of(term)
        if (design := predictor.design(term.name)).columns is None and not term.projected:
            return single(summed(design.diagonal(self.information.complete[predictor.role])))
        return self.block(term, [], Gram(self.information.complete | {_CLUSTERS: 0 * self.information.missing}))[0]

    def alone(self, term: Term) -> Array:
        plain = self.data.predictor_of(term).designs[term.name].columns is None and not term.projected
        if term is self.data.bordered and self._links_levels(term) and (plain or isinstance(term, Replicated)):
            return self.complete(term)  # a Schur complement without those links need not be positive
        return self.diagonal(term) if plain or term.block == "diagonal" else self.block(term, [])[0]


class Simulated(Information):
    """The outer product of the clusters' scores in one simulated survey. Its expectation is the information."""

    def __init__(self, key: Array, point: Point, data: Data) -> None:
        predictors, others = data.predict(point), []
        for each in data.others:
            if (cluster := data.likelihood.cluster_of(each.role)) is not None and cluster.ndim > 1:
                predictors[each.role] = jnp.broadcast_to(predictors[each.role], cluster.shape)
                each = each.flattened(cluster.shape)
            others.append(each)
        gradient = data.likelihood.simulate(key, predictors).gradient(predictors)
        self.point, self.data = point, replace(data, others=tuple(others))
        self.scores = {role: each.astype(float) for role, each in gradient.items()}
        self.gram = Gram({_CLUSTERS: jnp.ones(len(data.unit_site))})

    def placed(self, term: Term, design: Design | None = None) -> Placed:
        predictor = self.data.predictor_of(term)
        rows, score = design or predictor.design(term.name), self.scores[predictor.role]
        if (cluster := self.data.likelihood.cluster_of(predictor.role)) is None:
            summed_rows = replace(rows, columns=rows.weighted(score))
        elif isinstance(rows.columns, tuple):
            summed_rows = Design(columns=jnp.stack([(column * score).sum(axis=0) for column in rows.columns]))
        else:
            summed_rows = self._collapsed(term, design, score.ravel(), cluster.ravel())
        return Placed(term, {_CLUSTERS: summed_rows}, self.point.caches.get(term.name))

    def diagonal(self, term: Term) -> Array:
        predictor = self.data.predictor_of(term)
        design = predictor.design(term.name)
        weighted = design.weighted(self.scores[predictor.role].ravel())
        return single(sum_by(weighted.T, design.index, design.runs).ravel() ** 2)

    def alone(self, term: Term) -> Array:
        return self.diagonal(term) if term.block == "diagonal" else self.block(term, [])[0]

    def border(self, term: Term, beside: list[Placed]) -> Array:
        """A Schur complement without the links between a term's copies need not be positive, so there is none."""
        if isinstance(term, Replicated) and self._links_levels(term):
            return jnp.zeros((term.size, sum(each.term.size for each in beside)))
        return super().border(term, beside)
