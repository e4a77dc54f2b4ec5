"""The six scenarios of Isaac et al. (2014), doi:10.1111/2041-210X.12254, as we read their description.

A focal species holds half of 1,000 sites, and is found on half of the visits to those. There are 25 others, and ten
years. A site keeps its species, unless they decline. Visits follow a power law, and go mostly to rich sites.
"""

import numpy as np
import pandas as pd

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


def simulate(scenario: str, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The records, and the focal species' true trend. With an odd seed, it loses 30% of its sites."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, _YEARS)
    first = rng.random((_SITES, 1 + _OTHERS)) < np.append(0.5, rng.beta(2, 2, _OTHERS))
    falling = np.append(seed % 2, (scenario == "others_decline") & (rng.permutation(_OTHERS) < _OTHERS / 2))
    present = first & (rng.random(first.shape) >= _DECLINE * time[:, None, None] * falling)
    chance = np.append(0.5, -np.expm1(-0.3 * np.exp(2.005 - 2.545 * np.arange(1, _OTHERS + 1) / _OTHERS)))

    shares, appeal = _ONCE / np.arange(_MOST_VISITS, 0, -1) ** 2, np.log(first.sum(axis=1) + 1)
    visits = []
    for each, when in enumerate(time):
        counts = np.repeat(np.arange(_MOST_VISITS, 0, -1), rng.multinomial(_SITES, [*shares, 0])[:-1])
        sites = np.argsort(-appeal - rng.gumbel(size=_SITES))[: len(counts)]
        kept = np.ones(len(sites := np.repeat(sites, counts)))
        if scenario in ("doubled_visits", "targeted_visits"):
            # Of the visits that are missing at first, those to the focal species' sites are three times as many
            weight = np.where(first[sites, 0], 1.5, 0.5) if scenario == "targeted_visits" else kept
            kept = 1 - (1 - when) / 2 * weight / weight.mean()
        visits.append(pd.DataFrame({"site": sites[rng.random(len(sites)) < kept], "year": each}))
    table = pd.concat(visits, ignore_index=True)
    site, year = table["site"].to_numpy(), table["year"].to_numpy()
    chances = np.tile(chance, (len(site), 1))
    chances[:, 0] *= 0.8 + 0.2 * time[year] if scenario == "more_detectable" else 1
    seen = present[year, site] & (rng.random(chances.shape) < chances)
    if scenario == "less_effort":
        short = rng.random(len(site)) < 0.6 + 0.3 * time[year]
        longest = np.where(short, rng.choice([1, 1, 2, 3], len(site)), seen.shape[1])
        seen &= np.argsort(np.argsort(-(seen * rng.random(seen.shape)))) < longest[:, None]

    days = (
        rng.integers(120, 180, _SITES * _YEARS)[site * _YEARS + year] + 7 * table.groupby(["site", "year"]).cumcount()
    ).to_numpy()
    (visit, species), names = np.nonzero(seen), np.array([FOCAL, *(f"Alia {chr(97 + n)}ensis" for n in range(_OTHERS))])
    dates = (2001 - 1970 + year).astype("datetime64[Y]") + days.astype("timedelta64[D]")
    y, x = (500 + 5000 * each for each in np.divmod(site[visit], 25))
    records = pd.DataFrame({"species": names[species], "date": dates[visit], "x": x, "y": y})
    index = present[:, np.unique(site[visit]), 0].mean(axis=1)
    return records, pd.DataFrame(
        {"species": [FOCAL], "trend": 100 * np.expm1(np.polyfit(range(_YEARS), np.log(index), 1)[0])}
    )
