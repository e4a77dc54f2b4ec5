"""From a model's terms to the sampler's arrays."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxocc.latent.design import Design
from jaxocc.latent.independent import Independent
from jaxocc.latent.predictor import Predictor
from jaxocc.latent.replicated import Replicated
from jaxocc.latent.term import Term
from jaxocc.likelihoods.abundance import Abundance, terms_needed
from jaxocc.likelihoods.dynamic import STEP_ROLES, Dynamic
from jaxocc.likelihoods.likelihood import VISIT_ROLES, Likelihood
from jaxocc.likelihoods.static import Static
from jaxocc.likelihoods.unlinked import Unlinked
from jaxocc.occupancy.sampler.data import SITE, Data
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.occupancy.terms.setting import Context, Sampled
from jaxocc.occupancy.terms.term import FormulaTerm


def ordered_design(term: FormulaTerm, rows: Rows) -> Design:
    """With the levels in the sampler's order."""
    design, latent = term.design(rows), term.latent
    order = (latent.each if isinstance(latent, Replicated) else latent).order
    return design if order is None else replace(design, level=order[design.level])


def _on_grid(term: FormulaTerm) -> Design:
    return term.setting.domain.grid.design([*term.inputs, *term.groups], partial(ordered_design, term))


def _fitted(term: FormulaTerm) -> Design:
    domain = term.setting.domain
    design = ordered_design(term, domain.rows)
    return design if domain.visits is None else design.among(domain.visits, len(domain.chosen.visit_unit))


def _latent(terms: list[FormulaTerm], static: bool) -> tuple[Term, ...]:
    """A group learns how to trade its mean with the coefficients. The static model's site effects need not."""
    found = []
    for term in terms:
        if isinstance(term, Fixed):
            fixed = term
        latent, rows = term.latent, term.setting.rows
        if isinstance(latent, Independent) and latent.block == "diagonal" and not (static and latent.name == SITE):
            latent = replace(latent, alias=fixed.explaining(term.design(rows).weighted(np.ones(len(rows)))[0]))
        found.append(latent)
    return tuple(found)


def _predictor(role: str, terms: list[FormulaTerm], static: bool) -> Predictor:
    chosen, site = terms[0].setting.context.chosen, terms[0].setting.rows.site
    designs = {term.latent.name: (_on_grid if role in STEP_ROLES else _fitted)(term) for term in terms}
    if role in STEP_ROLES:
        site = np.arange(len(chosen.sites))[None]
    elif role in VISIT_ROLES:
        site = chosen.unit_site[chosen.visit_unit] if any(each.by_site for each in designs.values()) else None
    site = None if site is None else site.astype(np.int32)
    return Predictor(role=role, terms=_latent(terms, static), designs=designs, site=site)


def _likelihood(sampled: Sampled, abundance: bool) -> Likelihood:
    chosen = sampled.chosen
    (visited, visit_unit), seen = np.unique(chosen.visit_unit, return_inverse=True), chosen.results[:, 0] == 1
    results: dict[str, Any] = {
        "found": np.bincount(visit_unit, seen) > 0,
        "seen": seen,
        "visit_unit": visit_unit.astype(np.int32),
    }
    if abundance:
        terms = terms_needed(int(np.bincount(visit_unit).max()))
        return Abundance(**results, terms=terms).with_detections()
    doubted = [among for part, among in sampled.covers.items() if part.role == "false_positive"]
    results |= {"doubted": np.array(doubted)} if doubted else {}
    if not sampled.dynamic:
        return Unlinked(**results) if doubted else Static(**results)
    cell_unit = np.full((len(chosen.seasons), len(chosen.sites)), len(visited), np.int32)
    unit_cell = np.ravel_multi_index((chosen.unit_season[visited], chosen.unit_site[visited]), cell_unit.shape)
    cell_unit.flat[unit_cell] = np.arange(len(visited))
    return Dynamic(**results, cell_unit=cell_unit, unit_cell=unit_cell.astype(np.int32))


def _by_cluster(predictor: Predictor, cluster: np.ndarray, count: int) -> dict[str, Design]:
    first, found = np.zeros(count, int), {}
    first[cluster[::-1]] = np.arange(len(cluster))[::-1]
    for term in predictor.terms:
        design = replace(predictor.designs[term.name], columns=None)
        indexed = term.block != "diagonal" and not design.by_site and design.index is not None
        if indexed and (design.index[first][cluster] == design.index).all():
            found[term.name] = design.rows(first)
    return found


def build_data(by_role: dict[str, list[FormulaTerm]], context: Context) -> Data:
    chosen, first = context.chosen, next(iter(by_role))
    likelihood = _likelihood(context.sampled, first == "abundance")
    predictors = {role: _predictor(role, terms, isinstance(likelihood, Static)) for role, terms in by_role.items()}
    occupancy, by_cluster = predictors.pop(first), dict[str, Design]()
    cluster = chosen.unit_site[chosen.visit_unit] if context.sampled.dynamic else likelihood.visit_unit
    for predictor in (predictors[role] for role in VISIT_ROLES if role in predictors):
        by_cluster |= _by_cluster(predictor, cluster, len(occupancy.site))
    data = Data(
        shape=(len(chosen.seasons), len(chosen.sites)),
        occupancy=occupancy,
        detection=predictors.pop("detection"),
        others=tuple(predictors.values()),
        likelihood=likelihood,
        by_cluster=by_cluster,
        grid={term.latent.name: _on_grid(term) for term in by_role[first]},
    )
    return jax.tree.map(np.asarray, data)


def likelihood_bytes(data: Data) -> int:
    """For its arrays that are longer than the data: over every site and season, or over the terms of a sum."""
    if isinstance(data.likelihood, Abundance):
        return 40 * data.likelihood.terms * len(data.likelihood.seen)
    return 150 * data.likelihood.cell_unit.size if isinstance(data.likelihood, Dynamic) else 0
