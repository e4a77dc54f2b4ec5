"""How far the dragonflies' trends move when their records are thinned as changing habits would thin them.

    python -m benchmarks.perturbed

`shortened` cuts half of the later years' lists to one random record each, and `thinned` drops half of the early years'
visits. Each fit is one short chain, whose Monte Carlo error counts as movement.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jaxocc
from benchmarks.trends import methods

_MIDDLE, _FEWEST = 2015, 50  # a year that is neither early nor late; and a species' visits, as in a batch


def variants(seed: int) -> dict[str, pd.DataFrame]:
    surveys, rng = jaxocc.datasets.swedish_dragonflies(), np.random.default_rng(seed)
    lists, visits = surveys._lists, surveys._tables["visits"].frame.reset_index(drop=True)
    visits = visits[["site", "season", "day", "x", "y"]].copy()
    visits["date"] = pd.to_datetime(1000 * visits["season"] + visits["day"], format="%Y%j")
    visits["chosen"] = rng.random(len(visits)) < 0.5
    records = (
        visits.iloc[lists.visits]
        .assign(species=lists.counts.index.repeat(lists.counts))
        .sample(frac=1, random_state=seed)
    )
    chosen, season = records.pop("chosen").to_numpy(), records.pop("season").to_numpy()
    records = records.drop(columns=["site", "day"])
    cut = {
        "shortened": chosen & (season > _MIDDLE) & records.index.duplicated(),
        "thinned": chosen & (season < _MIDDLE),
    }
    return {"whole": records} | {name: records[~each] for name, each in cut.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="fit one species in so many, by their numbers of records")
    options, found = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    tables = variants(options.seed)
    counts = tables["whole"]["species"].value_counts()
    species = counts.index[counts >= _FEWEST][:: options.every]
    for name, records in tables.items():
        surveys = jaxocc.Surveys.from_records(records)
        found[name] = pd.DataFrame({each: methods()["Trend"](surveys, each, options.seed) for each in species})
        if name != "whole":
            moved, sd = found[name].mean() - found["whole"].mean(), found["whole"].std()
            print(
                f"{name}: {(moved.abs() < 2 * sd).sum()} of {len(moved)} trends move by under two of their first sds. "
                f"Their mean moves by {moved.mean():+.2f}% a year (se {moved.sem():.2f}), and their median by "
                f"{moved.median():+.2f}. The largest moves: {moved[moved.abs().nlargest(4).index].round(1).to_dict()}",
                flush=True,
            )


if __name__ == "__main__":
    main()
