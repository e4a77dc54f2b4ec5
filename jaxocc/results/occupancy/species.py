"""Tables over the site-seasons and species of a model that has several."""

import numpy as np
import pandas as pd

from jaxocc.results.assess.blocks import sum_by
from jaxocc.results.assess.summaries import STATISTICS, summarise, summarise_counts
from jaxocc.results.occupancy.analysis import OccupancyAnalysis
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample

Fitted = Result[OccupancyAnalysis]


def labelled(analysis: OccupancyAnalysis, values: np.ndarray) -> pd.DataFrame:
    """From (statistic, unit, species)."""
    table = analysis.unit_keys().merge(pd.DataFrame({"species": analysis.species}), how="cross")
    table.insert(2, "species", table.pop("species"))
    detected = pd.arrays.IntegerArray(analysis.detected.ravel().astype(np.int8), ~analysis.tried.ravel())
    return table.assign(**dict(zip(STATISTICS, values.reshape(4, -1), strict=True)), detected=detected)


def _given_data(result: Fitted, prob: float, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """(statistic, unit, species); and the occupied sites, as (all or those surveyed, season, species, draw)."""
    if (key := ("states", prob)) not in result.cache:
        analysis, sample, chosen = result.analysis, Sample(result.record, draws), result.analysis.chosen
        rng, tried = np.random.default_rng(sample.seed), analysis.tried
        summaries, counts = np.empty((4, *tried.shape)), np.zeros((2, len(chosen.seasons), tried.shape[1], sample.size))
        for block in analysis.blocks(sample, np.arange(len(tried))):
            units, chance = block.layout.units, block.presence()
            summaries[:, units], present = (
                summarise(chance, prob),
                (rng.random(chance.shape) < chance).astype(np.float32),
            )
            for total, each in zip(counts, (present, present * tried[units, :, None]), strict=True):
                total += sum_by(each, chosen.unit_season[units], len(total))
        result.cache[key] = summaries, counts.astype(int)
    return result.cache[key]


def occupancy(result: Fitted, prob: float, given_data: bool, draws: int) -> pd.DataFrame:
    if given_data:
        return labelled(result.analysis, _given_data(result, prob, draws)[0])
    blocks = result.analysis.blocks(Sample(result.record, draws), np.arange(len(result.analysis.chosen.unit_site)))
    return labelled(result.analysis, np.hstack([summarise(each.link.cdf(each.states), prob) for each in blocks]))


def occupied_sites(result: Fitted, visited: bool, prob: float, draws: int) -> pd.DataFrame:
    result.require_draws("The number of occupied sites")
    analysis, chosen, tried = result.analysis, result.analysis.chosen, result.analysis.tried
    counted = {"sites": tried | (not visited), "detected": analysis.detected}
    columns = {
        name: sum_by(each.astype(int), chosen.unit_season, len(chosen.seasons)) for name, each in counted.items()
    }
    columns |= summarise_counts(_given_data(result, prob, draws)[1][int(visited)], prob)
    keys = pd.MultiIndex.from_product([chosen.seasons, analysis.species], names=["season", "species"]).to_frame(False)
    return keys.assign(**{name: each.ravel() for name, each in columns.items()})
