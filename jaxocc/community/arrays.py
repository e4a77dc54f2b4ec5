"""From a community's terms to the sampler's arrays."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from jaxocc.community.sampler.data import FACTOR, Alias, Data, Side
from jaxocc.community.traits import Traits
from jaxocc.errors import listing
from jaxocc.formulas.scaling import Scaling
from jaxocc.latent.design import Design
from jaxocc.latent.fixed import NearlyNormal
from jaxocc.latent.hyperparameters import Hyperparameter
from jaxocc.likelihoods.counted import Counted
from jaxocc.occupancy.arrays import ordered_design
from jaxocc.occupancy.terms.fixed import Fixed
from jaxocc.occupancy.terms.priors import COEFFICIENT_SD, Priors
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.sampling.priors import POSITIVE, Prior
from jaxocc.surveys.selection import Selection

_TRAIT_SD = 1.0


def _plain(scaling: Scaling) -> Scaling:
    """Each column by itself, since the species vary in each coefficient independently."""
    return Scaling(scaling.center, scaling.scale, np.eye(len(scaling.scale)))


def _trait_scaling(traits: Traits) -> Scaling:
    return _plain(Scaling.of(traits.matrix, True))


def _stated(priors: Priors, name: str, families: tuple[str, ...], terms: list[str], usual: Prior) -> Prior | None:
    if (prior := priors.stated(name, families, single=False)) is None:
        priors.used[name] = f"{name} ~ {usual} on centred and scaled columns"
    else:
        prior.require_shape(name, (len(terms),), listing(terms))
    return prior


def _mean_prior(fixed: Fixed, traits: Traits) -> NearlyNormal:
    """A prior that the user states is on their own scale."""
    terms, to_user, scales = fixed.columns.terms, _plain(fixed.scaling).to_user, _trait_scaling(traits).scale
    (center, sd), to_given = np.zeros((2, len(terms), len(scales))), np.zeros((len(terms) * len(scales),) * 2)
    for place, scale in enumerate(scales):
        name, usual = ("trait", _TRAIT_SD) if place else ("mean", COEFFICIENT_SD)
        stated = _stated(
            fixed.setting.context.priors, f"{fixed.role}_{name}", ("Normal",), terms, Prior.of("Normal", 0, usual)
        )
        center[:, place], sd[:, place] = (0, usual) if stated is None else stated.params
        own = np.diag(np.arange(len(scales)) == place)
        to_given += np.kron(np.eye(len(terms)) if stated is None else to_user / scale, own)
    root, prior = to_given / sd.reshape(-1, 1), Prior.of("Normal", center.ravel(), sd.ravel())
    return NearlyNormal(prior, to_given, np.linalg.solve(to_given, center.ravel()), root.T @ root)


def _sd(fixed: Fixed) -> Hyperparameter:
    unit, usual = 1 / fixed.scaling.scale, Prior.of("HalfNormal", COEFFICIENT_SD)
    stated = _stated(fixed.setting.context.priors, f"{fixed.role}_sd", POSITIVE, fixed.columns.terms, usual)
    return Hyperparameter(label="sd", prior=stated or Prior.of("HalfNormal", COEFFICIENT_SD * unit), unit=unit)


def _alias(design: Design, columns: np.ndarray) -> Alias:
    weight = design.weighted(np.ones(len(columns)))[0]
    sums = np.column_stack([np.bincount(design.level, weight * each, design.levels) for each in (weight, *columns.T)])
    values = sums[:, 1:] / np.maximum(sums[:, :1], 1e-30)
    places = np.flatnonzero(np.abs(weight[:, None] * values[design.level] - columns).max(axis=0) < 1e-5)
    return Alias(places=places.astype(np.int32), values=values[:, places].astype(np.float32))


def _side(terms: list[FormulaTerm], chosen: np.ndarray | slice, traits: Traits, factor: FormulaTerm | None) -> Side:
    """At the `chosen` ones of the fitted rows."""
    fixed, *others = terms
    rows = fixed.setting.rows
    assert isinstance(fixed, Fixed) and rows.site is not None
    scaling, designs = _plain(fixed.scaling), {}
    for term in (*others, *filter(None, [factor])):
        design = ordered_design(term, rows)
        design = replace(design, level=rows.site.astype(np.int32), by_site=False) if design.by_site else design
        designs[term.latent.name] = design.rows(chosen)
    small = [term.latent for term in others if term.latent.block == "shared"]
    groups = {term.latent.name: designs[term.latent.name] for term in others if term.latent.block == "diagonal"}
    columns = scaling.apply(fixed.columns.columns, np.float32)[chosen]
    more = (designs[term.name].at_draws(np.eye(term.size, dtype=np.float32), slice(None)) for term in small)
    return Side(
        role=fixed.role,
        columns=np.hstack([columns, *more], dtype=np.float32),
        terms=tuple(term.latent for term in others),
        designs=groups,
        aliases={name: _alias(design, columns) for name, design in designs.items() if name in (*groups, FACTOR)},
        to_user=scaling.to_user,
        mean_prior=_mean_prior(fixed, traits),
        sd=_sd(fixed),
    )


def first_visits(chosen: Selection) -> np.ndarray:
    """The first of each run of a unit's visits that share all their covariates."""
    codes = np.column_stack([chosen.visit_unit, *(pd.factorize(each)[0] for _, each in chosen.visits.frame.items())])
    return np.flatnonzero(np.diff(codes, axis=0, prepend=-2).any(axis=1))


def counted(chosen: Selection, results: np.ndarray, unseen: int = 0) -> Counted:
    """`unseen` further species count as looked for at every visit."""
    first = first_visits(chosen)
    starts, row_unit = np.unique(chosen.visit_unit[first], return_index=True, return_inverse=True)[1:]
    trials, detections = (np.add.reduceat(results >= least, first, dtype=np.float32) for least in (0, 1))
    trials = np.hstack([trials, trials.max(axis=1, keepdims=True).repeat(unseen, axis=1)])
    detections = np.pad(detections, ((0, 0), (0, unseen)))
    found = np.add.reduceat(detections, starts) > 0
    rows = None if len(starts) == len(first) else row_unit.astype(np.int32)
    return Counted(trials=trials, detections=detections, found=found, row_unit=rows)


def build_data(
    by_role: dict[str, list[FormulaTerm]], factor: FormulaTerm | None, factors: int, traits: Traits, unseen: int
) -> Data:
    chosen, scaling = by_role["occupancy"][0].setting.context.chosen, _trait_scaling(traits)
    first, named = first_visits(chosen), len(traits.matrix)
    data = Data(
        named=named,
        sites=len(chosen.sites),
        factors=factors,
        occupancy=_side(by_role["occupancy"], slice(None), traits, factor),
        detection=_side(by_role["detection"], first, traits, None),
        results=counted(chosen, chosen.results, unseen),
        unit_site=chosen.unit_site[np.unique(chosen.visit_unit)].astype(np.int32),
        traits=np.pad(scaling.apply(traits.matrix).T, ((0, 0), (0, unseen)), constant_values=1),
        trait_to_user=np.diag(1 / scaling.scale),
        factor=None if factor is None else factor.latent,
        visit_row=(np.searchsorted(first, np.arange(len(chosen.visit_unit)), "right") - 1).astype(np.int32),
        tried=chosen.results >= 0,
    )
    return jax.tree.map(np.asarray, data)
