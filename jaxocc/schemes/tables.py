"""A scheme's results as tables: of species, of every yearly index, and of the indicator."""

import numpy as np
import pandas as pd

from jaxocc.results.assess.summaries import STATISTICS
from jaxocc.schemes import publishing, trends
from jaxocc.schemes.batch import Batch

STATUSES = ("converged", "unconverged", "skipped", "failed")
_COLUMNS = (
    *("species", "records", "status", "reason", *trends.TREND),
    *("in_indicator", "max_r_hat", "min_ess", "cautions", "seed", "seconds", "report"),
)


def species_table(batch: Batch) -> pd.DataFrame:
    rows = []
    for each in batch.scheme.species:
        facts = each._asdict() if each.status else batch.outcomes[each.name].facts
        report = f"{batch.folder.home(each.name)}/report.html" if "report.html" in facts.get("files", ()) else ""
        own = {
            "species": each.name,
            "records": each.records,
            "in_indicator": facts["status"] == "converged" and not facts["reason"],
        }
        rows.append({"cautions": ""} | facts | own | {"report": report})
    return pd.DataFrame(rows, columns=_COLUMNS).astype({"seed": "Int64"})


def fitted_species(batch: Batch, statuses: tuple[str, ...]) -> list[str]:
    names = (each.name for each in batch.scheme.species if each.status is None)
    return [name for name in names if batch.outcomes[name].facts["status"] in statuses]


def indicator_seasons(batch: Batch) -> tuple[np.ndarray, int]:
    """Their places among all, and the baseline's among them."""
    scheme = batch.scheme
    places = publishing.sound_seasons(scheme.config, scheme.surveys, scheme.seasons)
    return places, 0 if scheme.config.baseline is None else list(scheme.seasons[places]).index(scheme.config.baseline)


def index_table(batch: Batch) -> pd.DataFrame:
    names, seasons = fitted_species(batch, STATUSES[:2]), batch.scheme.seasons
    outcomes = [batch.outcomes[name] for name in names]
    values = np.array([each.arrays["index"] for each in outcomes]).reshape(-1, len(STATISTICS))
    return pd.DataFrame(
        {
            "species": np.repeat(np.array(names, object), len(seasons)),
            "season": np.tile(seasons, len(names)),
            **dict(zip(STATISTICS, values.T, strict=True)),
            "status": np.repeat([each.facts["status"] for each in outcomes], len(seasons)),
        }
    )


def indicators(batch: Batch) -> dict[str, tuple[int, np.ndarray]]:
    """The number of species and the draws: of those that converged; and of all that were fitted, if some did not."""
    converged, fitted = (
        [
            name
            for name in fitted_species(batch, statuses)
            if not np.isnan(batch.outcomes[name].arrays["index"][:, 0]).all()
        ]
        for statuses in (STATUSES[:1], STATUSES[:2])
    )
    places, baseline = indicator_seasons(batch)
    groups = {"converged": converged, "fitted": fitted if fitted != converged else []}
    return {
        label: (
            len(names),
            trends.indicator([batch.outcomes[name].arrays["draws"][:, places] for name in names], baseline),
        )
        for label, names in groups.items()
        if names
    }


def indicator_table(batch: Batch) -> pd.DataFrame:
    parts = [
        trends.by_season(draws, batch.scheme.seasons[indicator_seasons(batch)[0]]).assign(
            included=label, species_count=count
        )
        for label, (count, draws) in indicators(batch).items()
    ]
    columns = ["included", "species_count", "season", *STATISTICS]
    return pd.concat(parts, ignore_index=True)[columns] if parts else pd.DataFrame(columns=columns)
