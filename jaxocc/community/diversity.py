"""How many species a site has, and how far two sites differ in them."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxocc.community.residuals import DRAWS, Fitted, summary
from jaxocc.errors import InputError, listing
from jaxocc.results.assess.summaries import summarise, summarise_counts
from jaxocc.results.sample import Sample
from jaxocc.surveys.new_rows import codes_among

Index = Literal["sorensen", "jaccard", "simpson"]
_MOST_PAIRS = 2_000_000


def richness(result: Fitted, species: Any = None, given_data: bool = False, prob: float = 0.95) -> pd.DataFrame:
    analysis, sample = result.analysis.of_species(species), Sample(result.record, DRAWS)
    if (key := ("richness", tuple(analysis.members), given_data, prob)) not in result.cache:
        rng, parts = np.random.default_rng(sample.seed), []
        for block in analysis.blocks(sample, np.arange(len(analysis.chosen.unit_site))):
            chance = block.presence() if given_data else block.link.cdf(block.states)
            values = summarise(chance.sum(axis=1), prob)
            if given_data and sample.size > 1:  # the mean has less noise than the draws'
                counts = summarise_counts((rng.random(chance.shape, np.float32) < chance).sum(axis=1), prob)
                values[1:] = list(counts.values())[1:]
            parts.append(values)
        result.cache[key] = np.hstack(parts)
    detected = pd.array(analysis.detected.sum(axis=1), "Int64")
    detected[~analysis.tried.any(axis=1)] = pd.NA
    return summary(analysis.unit_keys(), result.cache[key]).assign(detected=detected)


def _dissimilarity(shared: np.ndarray, one: np.ndarray, other: np.ndarray, index: Index) -> np.ndarray:
    """From the numbers of species at both, and at each. It is 0 where it would be 0 over 0."""
    whole = {"sorensen": (one + other) / 2, "jaccard": one + other - shared, "simpson": np.minimum(one, other)}[index]
    return (whole - shared) / np.maximum(whole, 0.5)


def _units(result: Fitted, sites: list[Any] | None, season: Any) -> np.ndarray:
    chosen = result.analysis.chosen
    units = np.flatnonzero(chosen.unit_season == result.analysis.season_place(season))
    if sites is None:
        return units
    places = codes_among(pd.Series(sites), chosen.sites[chosen.unit_site[units]])
    if lacking := [site for site, place in zip(sites, places, strict=True) if place < 0]:
        raise InputError(f"The data have no site {listing(lacking)} in that season. See `fit.richness()` for theirs.")
    return np.unique(units[places])


def turnover(
    result: Fitted, sites: list[Any] | None, season: Any, species: Any, index: Index, prob: float
) -> pd.DataFrame:
    analysis, sample = result.analysis.of_species(species), Sample(result.record, DRAWS)
    units = _units(result, sites, season)
    if not 0 < (pairs := len(units) * (len(units) - 1) // 2) <= _MOST_PAIRS:
        raise InputError(f"That makes {pairs:,} pairs of sites. List from 2 to 2,000 sites in `sites`.")
    rng = np.random.default_rng(sample.seed)
    chances = (block.presence().swapaxes(1, 2) for block in analysis.blocks(sample, units))
    present = np.concatenate([np.packbits(rng.random(each.shape, np.float32) < each, axis=2) for each in chances])
    counts, parts = _bits(present), []
    for first in range(len(units) - 1):
        shared = _bits(present[first] & present[first + 1 :])
        parts.append(summarise(_dissimilarity(shared, counts[first], counts[first + 1 :], index), prob))
    (one, other), site = np.triu_indices(len(units), 1), analysis.chosen.unit_site[units]
    keys = pd.DataFrame({"site": analysis.chosen.sites[site[one]], "other_site": analysis.chosen.sites[site[other]]})
    if analysis.xy is not None:
        keys["distance"] = np.hypot(*(analysis.xy[site[one]] - analysis.xy[site[other]]).T)
    return summary(keys, np.hstack(parts))


def _bits(packed: np.ndarray) -> np.ndarray:
    return np.bitwise_count(packed).sum(axis=-1, dtype=np.float32)
