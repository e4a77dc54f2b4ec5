"""The checks that the occupancy models share."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxocc.results.assess.blocks import Block, sum_by
from jaxocc.results.assess.checks import (
    Check,
    Correlation,
    Correlogram,
    Misfit,
    Tally,
    check_correlation,
    check_counts,
    relative_misfit,
    too_narrow,
)

_MOST_COUNTED = 6  # higher counts are pooled with this one
_SERIOUS_BIAS = 0.05  # in occupancy, as a share of it


class Grouping(NamedTuple):
    name: str
    labels: Sequence[Any]
    codes: np.ndarray  # of each visit; -1 for none


class Groupings(NamedTuple):
    seasons: Grouping
    sources: Grouping | None
    regions: Grouping | None
    covariates: Sequence[Grouping]

    @property
    def every(self) -> list[Grouping]:
        return [each for each in (self.seasons, self.regions, *self.covariates) if each is not None]


class Advice(Protocol):
    """What to add to the model that was fitted, when a check fails. `source` is the one with the misfit."""

    def season(self, source: str | None) -> str: ...
    def source(self) -> str: ...
    def region(self, source: str | None) -> str: ...
    def covariate(self, name: str, source: str | None) -> str: ...
    def uneven_detection(self, source: str | None) -> str: ...
    def persistence(self, longer: bool) -> str: ...
    def spatial(self) -> str: ...


def _histogram(counts: np.ndarray, most: int) -> np.ndarray:
    """How many rows have each count, from 0 to `most` or more."""
    return np.stack([*((counts == each).sum(axis=0) for each in range(most)), (counts >= most).sum(axis=0)])


class Replication:
    """Running counts of the data and of replicate surveys, which follow it on the last axis.

    The axis before has the species; or for counts of detections, any sources. Only those that are `followed` have
    totals for each site.
    """

    def __init__(
        self, blocks: Iterable[Block], groupings: Groupings, sites: int, seed: int, followed: np.ndarray
    ) -> None:
        rng, self.followed = np.random.default_rng(seed), followed
        self.totals: dict[Any, np.ndarray] = {}
        for block in blocks:
            (units, site, visits, owner, results), (seen, present, chance) = block.layout, block.replicate(rng)
            seen = np.concatenate([results[..., None] > 0, seen], axis=-1, dtype=np.float32)
            detections, tried = sum_by(seen, owner, len(units)), results >= 0
            if (sources := groupings.sources) is not None:
                tried = sources.codes[visits, None] == np.arange(len(sources.labels))
                seen = seen * tried[..., None]
            for number, each in enumerate(groupings.every):
                if number not in self.totals:
                    self.totals[number] = np.zeros((len(each.labels), *seen.shape[1:]), np.float32)
                levels, level = np.unique(each.codes[visits], return_inverse=True)
                self.totals[number][levels[levels >= 0]] += sum_by(seen, level, len(levels))[levels >= 0]
            surveyed = sum_by(tried.astype(np.float32), owner, len(units))[..., None] > 0
            by_panel = detections if sources is None else sum_by(seen, owner, len(units))
            self._add("frequency", _histogram(np.where(surveyed, by_panel, -1), _MOST_COUNTED))
            self._add("occupied", (present & surveyed).sum(axis=0))
            if (species := present.shape[1]) > 1:
                self._add("richness", _histogram((detections > 0).sum(axis=1), species))
            first, size = site[0], site[-1] - site[0] + 1
            chance, detections = chance[:, followed], detections[:, followed]
            spread = (chance * (1 - chance)).mean(axis=-1, keepdims=True)
            for name, values in (("found", np.minimum(detections, 1)), ("chance", chance), ("spread", spread)):
                if name not in self.totals:
                    self.totals[name] = np.zeros((sites, *values.shape[1:]), np.float32)
                self.totals[name][first : first + size] += sum_by(values, site - first, size)

    def _add(self, name: Any, counts: np.ndarray) -> None:
        self.totals[name] = self.totals.get(name, 0) + counts.astype(float)

    def residuals(self, species: int) -> list[np.ndarray]:
        """Each site's seasons with a detection, less those expected, as (site, 1, draw): observed, then replicated."""
        counts, chance, spread = (self.totals[each][:, species, None] for each in ("found", "chance", "spread"))
        return [(each - chance) / np.sqrt(spread + 0.1) for each in (counts[..., :1], counts[..., 1:])]


def _by_panel(counts: np.ndarray, panels: Sequence[str], axis: str, labels: Sequence[Any]) -> list[Tally]:
    return [Tally(name, axis, labels, counts[:, place].astype(float)) for place, name in enumerate(panels)]


def _counted(counts: np.ndarray, panels: Sequence[str], axis: str) -> list[Tally]:
    labels = [*map(str, range(len(counts) - 1)), f"{len(counts) - 1}+"]
    reached = np.flatnonzero(counts.any(axis=(1, 2)))[-1] + 1
    return _by_panel(counts[:reached], panels, axis, labels[:reached])


def unseen_bias(frequency: np.ndarray, occupied: np.ndarray) -> float:
    """By what share occupancy may be too low, from the (count, 1 + replicate) site-seasons with each count.

    The occupied ones with no detection go about as those with one, squared, over those with two (as in Chao's bound).
    """
    scarce = frequency[1] ** 2 / (frequency[2] + 1)
    unseen = max(float((occupied - frequency[1:, 1:].sum(axis=0)).mean()), 0)
    return unseen * (scarce[0] / max(scarce[1:].mean(), 1e-9) - 1) / max(float(occupied.mean()), 1)


class Judge:
    """`exact` says that no detection is false."""

    def __init__(
        self, made: Replication, species: Sequence[str], groupings: Groupings, advice: Advice, exact: bool
    ) -> None:
        self.made, self.species, self.groupings, self.advice, self.exact = made, species, groupings, advice, exact
        self.followed = [species[place] for place in made.followed]
        sources = groupings.sources
        self.source = {f"{species[0]} in {name}": name for name in sources.labels} if sources else {}
        self.panels = list(self.source or species)

    def _tallies(self, *groupings: Grouping) -> list[Tally]:
        """Less any of a source that lacks the covariate."""
        numbered = ((n, each) for n, each in enumerate(self.groupings.every) if any(each is one for one in groupings))
        found = [
            one for n, each in numbered for one in _by_panel(self.made.totals[n], self.panels, each.name, each.labels)
        ]
        return [tally for tally in found if tally.counts.any() or not self.source] or found

    def detections(self, centres: np.ndarray | None) -> dict[str, Check]:
        (seasons, sources, regions, covariates), advice, source = self.groupings, self.advice, self.source.get
        checks = {}
        if len(seasons.labels) > 1:
            checks["season"] = check_counts(
                self._tallies(seasons),
                "detections",
                "in each season",
                lambda each: advice.season(source(each.panel)),
                stake="the trend",
            )
        if sources is not None:
            tally = Tally(self.species[0], sources.name, sources.labels, self.made.totals[0].sum(axis=0))
            checks["source"] = check_counts(
                [tally], "detections", "in each source", advice.source(), stake="the level of occupancy"
            )
        if regions is not None:
            checks["region"] = check_counts(
                self._tallies(regions),
                "detections",
                "in each region",
                lambda each: advice.region(source(each.panel)),
                centres,
                stake="the maps",
            )
        if covariates:
            checks["covariates"] = check_counts(
                self._tallies(*covariates),
                "detections",
                "across each covariate",
                lambda each: advice.covariate(each.axis, source(each.panel)),
                stake="the covariates' effects",
            )
        return checks

    def frequency(self) -> Check:
        counts, occupied = self.made.totals["frequency"], self.made.totals["occupied"]

        def gauge(tally: Tally) -> Misfit:
            place = self.panels.index(tally.panel)
            if not self.exact:
                return relative_misfit(tally)
            bias = unseen_bias(counts[:, place], occupied[place])
            way = "higher" if bias > 0 else "lower"
            return Misfit(abs(bias), _SERIOUS_BIAS, f"That suggests an occupancy {abs(bias):.0%} {way} than was fitted")

        def advice(tally: Tally) -> str:
            detected, number = tally.counts[1:], np.arange(1, len(tally.counts))[:, None]
            total = np.maximum(detected.sum(axis=0), 1)
            variance = (detected * number**2).sum(axis=0) / total - ((detected * number).sum(axis=0) / total) ** 2
            if variance[0] >= variance[1:].mean():
                return self.advice.uneven_detection(self.source.get(tally.panel))
            return (
                "The numbers vary less than independent visits would give. If a visit was made, or kept, because of "
                "an earlier one's result, keep only the visits up to the first detection."
            )

        tallies = _counted(counts, self.panels, "number of detections")
        by = "with each number of detections"
        return check_counts(tallies, "site-seasons", by, advice, stake="the level of occupancy", gauge=gauge)

    def persistence(self) -> Check:
        def inflation(tally: Tally) -> float:
            observed, replicated = self.made.residuals(self.followed.index(tally.panel))
            return float((observed**2).mean() / max((replicated**2).mean(), 1e-9))

        return check_counts(
            _counted(_histogram(self.made.totals["found"], _MOST_COUNTED), self.followed, "seasons with a detection"),
            "sites",
            "with each number of successful seasons",
            lambda each: self.advice.persistence(inflation(each) > 1),
            stake="which of the sites' covariates are clear",
            gauge=lambda each: too_narrow(inflation(each)),
        )

    def richness(self) -> Check:
        tally = Tally("all species", "species detected", range(len(self.species) + 1), self.made.totals["richness"])
        advice = "The species share something local that the model lacks. Add a covariate that they all respond to."
        return check_counts([tally], "site-seasons", "with each number of species", advice, stake="the richness")

    def spatial(self, xy: np.ndarray) -> Check:
        moran = Correlogram(xy)
        found = [
            Correlation(name, moran.distances, *map(moran, self.made.residuals(place)))
            for place, name in enumerate(self.followed)
        ]
        return check_correlation(found, self.advice.spatial())

    def checks(self, xy: np.ndarray | None, centres: np.ndarray | None) -> dict[str, Check]:
        """`centres` are those of the regions."""
        checks = self.detections(centres) | {"frequency": self.frequency()}
        if len(self.groupings.seasons.labels) > 1:
            checks["persistence"] = self.persistence()
        if len(self.species) > 1:
            checks["richness"] = self.richness()
        if xy is not None and len(xy) >= Correlogram.FEWEST:
            checks["spatial_correlation"] = self.spatial(xy)
        return checks
