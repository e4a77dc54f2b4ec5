"""Occupancy at new sites, given the species that visits have found and missed there: see models/community."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxocc.community.analysis import CommunityAnalysis, Widened
from jaxocc.community.residuals import Fitted, summary
from jaxocc.errors import InputError, listing, warn
from jaxocc.occupancy.sampler.data import SITE
from jaxocc.occupancy.terms.fields import Field
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.readers.results import read_counts
from jaxocc.readers.tables import Table
from jaxocc.results.assess.blocks import Block, Layout, sum_by
from jaxocc.results.assess.summaries import BLOCK, summarise
from jaxocc.results.sample import Sample
from jaxocc.surveys import new_rows
from jaxocc.surveys.survey_tables import ROLES

_STRIDES = 1.0, 0.5, 0.25, 0.12, 0.06, 0.03  # of the steps from the factors' prior to their posterior


def _without_noise(sample: Widened, value: float) -> Widened:
    """One whose fresh normal draws are all this value."""
    sample.noise = lambda purpose, keys, count=1: np.full((len(keys), count, sample.size), value, np.float32)  # type: ignore[method-assign]
    return sample


def _updated(
    block: Block, mean: np.ndarray, sd: np.ndarray, loaded: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> Block:
    """With its sites' factors, by Crank-Nicolson steps that leave their (site, factor, draw) normal prior invariant."""
    site = block.layout.site - block.layout.site[0]
    absent, present = np.broadcast_arrays(*block.evidence())
    absent, present = (np.exp(each - np.maximum(absent, present)).astype(np.float32) for each in (absent, present))

    def log_likelihood(white: np.ndarray) -> np.ndarray:
        odds = np.exp(np.clip(block.states + loaded(mean + sd * white)[site], -40, 40))
        return sum_by(np.log((absent + present * odds) / (1 + odds)).sum(axis=1), site, len(mean))

    before = log_likelihood(white := rng.standard_normal(mean.shape, np.float32))
    for stride in _STRIDES * (10 + 2 * mean.shape[1] ** 2):
        after = log_likelihood(
            new := (1 - stride**2) ** 0.5 * white + stride * rng.standard_normal(mean.shape, np.float32)
        )
        taken = -rng.standard_exponential(before.shape) < after - before
        white, before = np.where(taken[:, None], new, white), np.where(taken, after, before)
    return replace(block, states=block.states + loaded(mean + sd * white)[site])


def _read(analysis: CommunityAnalysis, source: Any) -> tuple[Table, np.ndarray]:
    """The visits, in order of site and season; and their (visit, species) results."""
    table = new_rows.read_rows(source, ROLES, analysis.surveys._tables.values())
    new_rows.require(table, "site", "which says what visits belong together")
    if len(known := table.frame["site"][new_rows.codes_among(table.frame["site"], analysis.chosen.sites) >= 0]):
        raise InputError(
            f"The fit has the sites {listing(known.unique())} already: see `fit.occupancy(given_data=True)`. "
            "If these are other sites, give them other names."
        )
    keys = [pd.factorize(table.frame[name])[0] for name in ("season", "site") if name in table]
    table = Table(table.frame.iloc[np.lexsort(keys)], table.name)
    columns = [table.find(name) for name in analysis.species]
    if not any(columns):
        raise InputError(
            f"{table.name} has no column for any species. Add one of 0 and 1 for each that was looked for."
        )
    missing = np.full(len(table.frame), -1)
    return table, np.column_stack(
        [missing if each is None else np.minimum(read_counts(table, each), 1) for each in columns]
    )


def _require_steady(visits: Table, first: np.ndarray, names: Iterable[str]) -> None:
    """`first` is the first visit of each one's site-season."""
    for name in filter(None, map(visits.find, [*names, "x", "y"])):
        codes = pd.factorize(visits.frame[name])[0]
        if (differs := np.flatnonzero(codes != codes[first])).size:
            raise InputError(
                f"{visits.where(differs[0])}: {name!r} is not as in {visits.row(first[differs[0]])}, at the same site. "
                "Give it one value for each site and season."
            )


def _warn_of_limits(analysis: CommunityAnalysis) -> None:
    structure = analysis.structure
    if own := [term.label for term in structure.terms if term.latent.name == SITE or "site" in term.groups]:
        warn(f"These visits inform only the factors. A new site's {listing(own)} is drawn as though it had no results.")
    if structure.factor is None or (isinstance(structure.factor, Field) and structure.factor.space.step):
        warn("The other species say nothing of a new site, unless there are factors that are independent or by nngp.")


def predict_given(result: Fitted, source: Any, draws: int, prob: float) -> pd.DataFrame:
    analysis, sample, rng = result.analysis, Sample(result.record, draws), np.random.default_rng(result.settings.seed)
    visits, results = _read(analysis, source)
    keys = visits.frame[[name for name in ("site", "season") if name in visits]]
    owner, first = np.cumsum(opens := ~keys.duplicated().to_numpy()) - 1, np.flatnonzero(opens)
    units, site = Table(visits.frame.iloc[first], visits.name), pd.factorize(keys["site"].iloc[first])[0]
    _require_steady(visits, first[owner], analysis.inputs("occupancy"))
    _warn_of_limits(analysis)
    units, places = analysis.placed(units, "occupancy")
    assert places is not None
    rows = analysis.new_rows(units, places)
    own = analysis.summed(sample, analysis.terms("occupancy"), rows)
    detection = analysis.detection_logit(sample, analysis.placed(visits, "detection")[0])
    mean, high = (_prior(analysis, sample, rows[np.unique(site, return_index=True)[1]], each) for each in (0, 1))
    parts = []
    for some in np.array_split(np.arange(site[-1] + 1), min(site[-1] + 1, 1 + results.size * sample.size // BLOCK)):
        members, made = (np.flatnonzero(np.isin(each, some)) for each in (site, site[owner]))
        layout = Layout(members, site[members], made, owner[made] - members[0], results[made])
        block = Block(layout, analysis.link, own(members), detection(made))
        if mean is not None and high is not None:
            block = _updated(block, center := mean(some), high(some) - center, analysis.loaded(sample), rng)
        parts.append(summarise(block.presence(), prob))
    found = pd.Series(np.maximum.reduceat(results, first).ravel(), dtype="Int8")
    table = keys.iloc[first].merge(pd.DataFrame({"species": analysis.species}), how="cross")
    return summary(table, np.concatenate(parts, axis=1)).assign(detected=found.mask(found < 0))


def _prior(
    analysis: CommunityAnalysis, sample: Sample, rows: Rows, sds: float
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The factors at so many sds above their mean, before the visits are known."""
    if analysis.structure.factor is None:
        return None
    return analysis.factors(_without_noise(analysis.by_factor(sample), sds), rows)
