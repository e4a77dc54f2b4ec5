"""The Fisher information in each species' values, and in the factors."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxocc.community.sampler.data import FACTOR, LOADING, Data, Point
from jaxocc.community.sampler.state import Field, Fisher, State
from jaxocc.latent.term import single
from jaxocc.likelihoods.counted import Information
from jaxocc.occupancy.sampler import data as one_species
from jaxocc.occupancy.sampler.fisher import innovations_information, renewed
from jaxocc.sampling.indexing import sum_by

_ROUNDING = 1e-5  # added to the diagonal as a share of it, since the sums are in float32
Blocks = Float[Array, "species left right"]


def _gram(left: Float[Array, "row left"], weight: Float[Array, "row species"], right: Array) -> Blocks:
    def some(column: Array) -> Array:
        return (right * column[:, None]).T @ weight

    return lax.map(some, left.T, batch_size=8).transpose(2, 0, 1).astype(float)


def _bordered(block: Blocks, border: Blocks, corner: Blocks) -> Blocks:
    return jnp.block([[block, border.mT], [border, corner]])


def _detection(information: Information, data: Data) -> Blocks:
    (_, complete, missing, score), columns, results = information, data.detection.columns, data.results

    def one(column: Array) -> Array:
        lost = results.to_rows(missing * results.to_units(score * column[:, None]))
        return columns.T @ (complete * column[:, None] - score * lost)

    return lax.map(one, columns.T).transpose(2, 0, 1).astype(float)


def _field(key: Array, unit: Float[Array, "unit species"], point: Point, data: Data) -> Field:
    term = data.factor
    assert term is not None
    weight = (unit @ single((point.effects[LOADING] ** 2).sum(axis=0))).astype(float)
    weight *= data.sites / weight.sum()
    columns = data.occupancy.columns[:, : len(data.occupancy.to_user)]
    by_site, weighted = sum_by(weight, data.unit_site, data.sites), weight[:, None] * columns
    anchors, border = term.project(point.caches[FACTOR], by_site, sum_by(weighted, data.unit_site, data.sites))
    first = {part: each[:, 0] for part, each in point.factors.items()}
    fine = innovations_information(
        key, term, single(by_site), one_species.Point(effects=first, scales={}, caches=point.caches)
    )
    return Field(fine | {FACTOR: anchors}, border, columns.T @ weighted)


def fisher_information(key: Array, point: Point, data: Data) -> Fisher:
    results, (occupancy, detection) = data.results, (side.columns for side in data.sides)
    unit, complete, missing, score = information = results.information(
        data.predict(point.effects, data.at_units(point))
    )
    row = -results.to_rows(missing) * score
    border = _gram(detection, row, results.to_rows(occupancy))
    dense = _bordered(_gram(occupancy, unit, occupancy), border, _detection(information, data))
    by_row = unit, jnp.maximum(complete + row * results.to_rows(results.to_units(score)), 0)
    groups = {
        name: sum_by(weight * (1 if design.columns is None else design.columns.T**2), design.level, design.levels)
        for side, weight in zip(data.sides, by_row, strict=True)
        for name, design in side.designs.items()
    }
    if data.factor is None:
        return Fisher(dense, groups, None, None, None)
    return Fisher(dense, groups, unit, row, _field(key, unit, point, data) if data.factor.projected else None)


def renew_fisher(key: Array, state: State, data: Data) -> State:
    """Average in the information at this state, when the warm-up asks for it."""
    fisher = renewed(state.fisher, lambda: fisher_information(key, state, data), state.renewal)
    return replace(state, fisher=fisher, renewal=jnp.zeros(()))


def of_included(values: Array, point: Point) -> Array:
    """An array that ends in the species, with 0 for those that are not part of the community."""
    return values if point.included is None else values * point.included


def species_information(factors: Float[Array, "unit factor"] | None, state: State, data: Data) -> Blocks:
    """In each species' dense block, with its loadings on these factors."""
    dense, _, unit, row, _ = state.fisher
    if factors is not None and unit is not None and row is not None:
        own = _gram(factors, unit, jnp.hstack([data.occupancy.columns, factors]))
        beside = _gram(data.results.to_rows(factors), row, data.detection.columns)
        dense = _bordered(dense, jnp.dstack([own[..., : -data.factors], beside]), own[..., -data.factors :])
    return of_included((dense * (1 + _ROUNDING * jnp.eye(dense.shape[1]))).T, state).T
