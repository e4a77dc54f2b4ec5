"""Each species' effects, beside the community's."""

import numpy as np
import pandas as pd

from jaxocc.community.residuals import DRAWS, Fitted, summary
from jaxocc.occupancy.effects import find
from jaxocc.results.assess.summaries import BLOCK, summarise
from jaxocc.results.sample import Sample

COMMUNITY = "(community)"


def _with_sign(keys: pd.DataFrame, draws: np.ndarray, prob: float) -> pd.DataFrame:
    positive = (draws > 0).mean(axis=-1).ravel() if draws.shape[-1] > 1 else np.nan
    return summary(keys, summarise(draws, prob)).assign(prob_positive=positive)


def coefficients(result: Fitted, prob: float = 0.95) -> pd.DataFrame:
    tables, posterior, names = [], result.posterior, [COMMUNITY, *result.analysis.species]
    for role in result.analysis.roles:
        for term in posterior[f"{role}_term"].to_numpy():
            draws = np.dstack([posterior[f"{role}_{each}"].sel({f"{role}_term": term}) for each in ("mean", "coef")])
            keys = pd.DataFrame({"role": role, "term": term, "species": names})
            tables.append(_with_sign(keys, draws.reshape(-1, len(names)).T, prob))
    return pd.concat(tables, ignore_index=True)


def of_term(result: Fitted, label: str, role: str | None, species: str | list[str] | None, prob: float) -> pd.DataFrame:
    analysis, sample = result.analysis.of_species(species), Sample(result.record, DRAWS)
    term, wide = find(analysis.structure, label, role), analysis.wide(sample)
    rows, effect = term.table(analysis.structure.draws(term, wide))
    rows, step = rows.rename(columns={"species": "species_"}), 1 + BLOCK // wide.size
    names, values = pd.DataFrame({"species": analysis.species}), analysis.by_member(effect)
    blocks = (slice(start, start + step) for start in range(0, len(rows), step))
    tables = [_with_sign(rows.iloc[some].merge(names, how="cross"), values(some), prob) for some in blocks]
    return pd.concat(tables, ignore_index=True)
