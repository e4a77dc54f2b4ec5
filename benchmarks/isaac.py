"""The six scenarios of Isaac et al. (2014), doi:10.1111/2041-210X.12254, as we read their description.

A focal species holds half of 1,000 sites, and is found on half of the visits to those. There are 25 others, and ten
years. A site keeps its species, unless they decline. Visits follow a power law, and go mostly to rich sites.

A scenario's replicates share their visits and other species, so that they share a compiled program too. Each draws the
focal species afresh, given the visits. The few visits that find no other species are left out.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

SCENARIOS = {
    "control": "recording never changes",
    "doubled_visits": "visits double",
    "targeted_visits": "visits double, and the further ones favour the focal species' sites",
    "less_effort": "lists that are cut to one, two or three species grow from 60% to 90%",
    "more_detectable": "the focal species' chance of detection grows from 0.4 to 0.5",
    "others_decline": "half of the other species lose 30% of their sites",
}
FOCAL = "Focalis vulgaris"
_SITES, _OTHERS, _YEARS, _ONCE, _MOST_VISITS, _DECLINE = 1000, 25, 10, 0.1, 10, 0.3
_TIME = np.linspace(0, 1, _YEARS)


def _visits(rng: np.random.Generator, scenario: str, first: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """With the log odds that each site holds the focal species, given which visits were made."""
    shares, appeal = _ONCE / np.arange(_MOST_VISITS, 0, -1) ** 2, np.log(first[:, 1:].sum(axis=1) + 1)
    weights = np.array([0.5, 1.5] if scenario == "targeted_visits" else [1, 1]) * scenario.endswith("_visits")
    tables, odds = [], np.zeros(_SITES)
    for year, when in enumerate(_TIME):
        counts = np.repeat(np.arange(_MOST_VISITS, 0, -1), rng.multinomial(_SITES, [*shares, 0])[:-1])
        sites = np.repeat(np.argsort(-appeal - rng.gumbel(size=_SITES))[: len(counts)], counts)
        lost = (1 - when) / 2 * weights + 1e-9  # the chance that a visit is not made, without and with the species
        made = rng.random(len(sites)) >= lost[first[sites, 0].astype(int)]
        odds += np.bincount(sites, np.where(made, *np.diff(np.log([1 - lost, lost]))), _SITES)
        tables.append(pd.DataFrame({"site": sites[made], "year": year}))
    table = pd.concat(tables, ignore_index=True)
    start = rng.integers(120, 180, (_SITES, _YEARS))[table["site"], table["year"]]
    return table.assign(day=start + 7 * table.groupby(["site", "year"]).cumcount()), odds


def simulate(scenario: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The records, and the focal species' true trend. With an odd seed, it loses 30% of its sites."""
    rng, own = np.random.default_rng(list(SCENARIOS).index(scenario)), np.random.default_rng([seed, len(scenario)])
    first = rng.random((_SITES, 1 + _OTHERS)) < np.append(0.5, rng.beta(2, 2, _OTHERS))
    visits, odds = _visits(rng, scenario, first)
    (site, year, day), first[:, 0] = visits.to_numpy().T, own.random(_SITES) < expit(odds)

    def uniforms(rows: int) -> np.ndarray:
        return np.column_stack([own.random(rows), rng.random((rows, _OTHERS))])

    falling = np.append(seed % 2, (scenario == "others_decline") & (rng.permutation(_OTHERS) < _OTHERS / 2))
    present = first & (uniforms(_SITES) >= _DECLINE * _TIME[:, None, None] * falling)
    chance = np.append(0.5, -np.expm1(-0.3 * np.exp(2.005 - 2.545 * np.arange(1, _OTHERS + 1) / _OTHERS)))
    chances = np.tile(chance, (len(site), 1))
    chances[:, 0] *= 0.8 + 0.2 * _TIME[year] if scenario == "more_detectable" else 1
    seen = present[year, site] & (uniforms(len(site)) < chances)
    seen[:, 0] &= (others := seen[:, 1:].sum(axis=1)) > 0
    if scenario == "less_effort":
        short = rng.random(len(site)) < 0.6 + 0.3 * _TIME[year]
        longest = np.where(short, np.minimum(rng.choice([1, 1, 2, 3], len(site)), others), seen.shape[1])
        seen &= np.argsort(np.argsort(-(seen * uniforms(len(site))))) < longest[:, None]

    (visit, species), names = np.nonzero(seen), np.array([FOCAL, *(f"Alia {chr(97 + n)}ensis" for n in range(_OTHERS))])
    dates = (2001 - 1970 + year).astype("datetime64[Y]") + day.astype("timedelta64[D]")
    y, x = (500 + 5000 * each for each in np.divmod(site[visit], 25))
    records = pd.DataFrame({"species": names[species], "date": dates[visit], "x": x, "y": y})
    slope = np.polyfit(range(_YEARS), np.log(present[:, np.unique(site[visit]), 0].mean(axis=1)), 1)[0]
    return records, pd.DataFrame({"species": [FOCAL], "trend": [100 * np.expm1(slope)]})
