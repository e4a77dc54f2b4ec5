"""The choice between fits."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from jaxocc.errors import InputError, checked
from jaxocc.fitting.fit import Fit
from jaxocc.results.assess import scores
from jaxocc.results.assess.scores import Score


@checked
def compare(*models: Any, method: Literal["loo", "waic", "kfold"] = "loo") -> pd.DataFrame:
    """Rank fits of the same data by how well they predict it, the best first.

    Args:
        models: fits, or their scores: a dict of them by name, a list, or one after another.
        method: how to score those that are fits.

    Columns: elpd (higher is better), se, p, elpd_diff from the best, its diff_se, and any warning. A difference of
    less than about twice its `diff_se` is no evidence for either model.
    """
    given = models[0] if len(models) == 1 and isinstance(models[0], Mapping | list | tuple) else models
    named = dict(given) if isinstance(given, Mapping) else {f"model {n + 1}": each for n, each in enumerate(given)}
    if len(named) < 2 or not all(isinstance(each, Fit | Score) for each in named.values()):
        raise InputError('`compare` needs two or more fits or scores, as in compare({"simple": fit, "full": other}).')
    if units := {name: each._result.analysis.units() for name, each in named.items() if isinstance(each, Fit)}:
        data = {name: (len(each.labels), each.data) for name, each in units.items()}
        scores.require_same_data(data, next(iter(units.values())).noun)  # before the work of scoring
    used = next((each.method for each in named.values() if isinstance(each, Score)), method)
    # A model of dynamics scores whole sites, so then all must
    nouns = [each.noun for each in units.values()] + [each._noun for each in named.values() if isinstance(each, Score)]
    return scores.ranking(
        {name: getattr(each, used)(by_site="site" in nouns) if name in units else each for name, each in named.items()}
    )
