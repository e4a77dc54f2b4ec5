"""What a user should know of their data before fitting, and of a fit that converged."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxocc.errors import counted, listing, rounded
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.rows import Effect
from jaxocc.readers.results import read_counts
from jaxocc.readers.tables import Table
from jaxocc.results.occupancy.findings import VAGUE

DRAWS, _FEWEST_VISITS, _MOST_VISITS = 1000, 20, 2000  # at which true and false detections are compared
_CLOSE = 0.5  # logits between the two
_VAGUE_RATIO = 10  # between the ends of abundance's interval


def _of_the_grid(structure: Structure) -> Iterator[str]:
    chosen, (seasons, sites) = structure.chosen, structure.data.shape
    if structure.sampled.dynamic:
        visited = np.unique(chosen.unit_season[chosen.visit_unit])
        if len(skipped := chosen.seasons[: visited[-1] + 1].delete(visited)):
            yield f"No site was visited in {listing(skipped)}. Each of those seasons still counts as a step."
        if len(later := chosen.seasons[visited[-1] + 1 :]):
            yield f"The visits end in {chosen.seasons[visited[-1]]}, so the results for {listing(later)} are forecasts."
        if blank := structure.sampled.blank:
            yield f"{listing(blank)} is blank in some site-seasons, which take the one value of their site or season."
    elif filled := structure.terms[0].setting.domain.grid.filled:
        yield (
            f"The index and the maps cover every site in every season, but {listing(filled)} is known for only "
            f"{len(chosen.unit_site):,} of {seasons * sites:,} site-seasons. Elsewhere it takes the "
            "site's value in the nearest season."
            + ("" if structure.surveys._from_records else " A site_seasons table of every site and season avoids that.")
        )
    elif seasons > 1 and len(chosen.unit_site) == sites and len(chosen.units.frame.columns):
        yield (
            "Each site has only one season, so the index assumes that its covariates are the same in the others, "
            "unless they are alike for all sites in a season."
        )


def _of_certain(structure: Structure) -> Iterator[str]:
    results, column = structure.data.likelihood, structure.sampled.certain
    if column is None:
        return
    marked = read_counts(Table(structure.chosen.visits.frame[[column]].dropna(), ""), column) == 1
    seen = results.seen[structure.chosen.visits.frame[column].notna()][marked]
    usual = results.seen.sum() / max(results.found[results.visit_unit].sum(), 1)
    if not len(seen):
        yield f"No visit is marked in {column!r}, so any detection may be false."
    elif seen.all() and usual ** len(seen) < 0.01:
        yield (
            f"All {len(seen):,} visits marked in {column!r} are detections, so it seems to mark results that were "
            "confirmed afterwards. jaxocc has no model of that, and will overstate occupancy. Mark every visit whose "
            "detection would have been checked, whether or not it made one."
        )


def notes(structure: Structure) -> Iterator[str]:
    chosen, results = structure.chosen, structure.data.likelihood
    lists = structure.surveys._lists
    if (
        lists is not None
        and lists.effort is not None
        and {"list_length", "relative_list_length"} & set(chosen.visits.frame)
    ):
        yield (
            "The lists hold only some of the species seen, so their length partly repeats the result, and "
            "occupancy will be misjudged. Use the checklists' effort, such as duration_minutes, in its place."
        )
    if structure.surveys._effort_varies and "effort" not in chosen.visits:
        yield "The occasions differ in effort, which detection ignores. Add log(effort) to its formula."
    yield from _of_the_grid(structure)
    yield from _of_certain(structure)
    if (found := int(results.found.sum())) < 10:
        how_often = f"detected in only {counted(found, 'site-season')}" if found else "never detected"
        yield f"{structure.species} was {how_often}, so a fit would mostly reflect the priors."
    effort = np.bincount(chosen.unit_season[np.unique(chosen.visit_unit)], minlength=len(chosen.seasons))
    for end in dict.fromkeys((0, len(effort) - 1)):
        if effort[end] < 0.05 * np.median(effort) and (effort[end] or not structure.sampled.dynamic):
            yield (
                f"Season {chosen.seasons[end]} has only {counted(int(effort[end]), 'visited site')}, so its index "
                "is mostly extrapolation, as is any change from or to it. Remove its rows if they are strays."
            )
    if len(results.seen) == len(results.found):
        others = "the covariates, the runs of seasons" if structure.sampled.dynamic else "the covariates"
        yield f"No site was visited twice in a season. Only {others} and the priors then tell occupancy from detection."


def _alike(structure: Structure, true: Effect, false: Effect) -> Iterator[str]:
    """Where a false detection may be about as likely as a true one. The prior orders only each source's average."""
    chosen = structure.chosen
    for part in structure.parts_of("false_positive"):
        fallible = np.flatnonzero(structure.sampled.covers[part])
        some, where = fallible[:: 1 + len(fallible) // _MOST_VISITS], f" in {part.source}" * (part.source is not None)
        gaps, season = true(some) - false(some), chosen.unit_season[chosen.visit_unit[some]]
        if (gaps.mean(axis=0) < _CLOSE).mean() > 0.025:
            yield f"a false one may be nearly as likely{where}"
            continue
        ample = np.flatnonzero(np.bincount(season) >= _FEWEST_VISITS)
        if swapped := [each for each in ample if (gaps[season == each].mean(axis=0) < 0).mean() > 0.1]:
            yield f"a false one may be the likelier{where} in {listing(chosen.seasons[swapped])}"


def of_false_positives(structure: Structure, true: Effect, false: Effect, index: np.ndarray) -> list[str]:
    """`true` and `false` are the logits at the visits, and `index` is (season, draw)."""
    reasons, (lower, upper) = list(_alike(structure, true, false)), np.quantile(index.mean(axis=0), [0.025, 0.975])
    reasons += [f"occupancy could be {lower:.0%} or {upper:.0%}"] * bool(upper - lower > VAGUE)
    caution = (
        f"The data cannot tell true detections from false ones: {'; '.join(reasons)}. The results rest on the priors. "
        "Check some visits and mark them in `certain`, make more visits, or give `false_positive_coef` a prior."
    )
    return [*_of_certain(structure), *[caution] * bool(reasons)]


def of_abundance(posterior: xr.Dataset) -> list[str]:
    """Many individuals that are each seldom found look like fewer that are found more often."""
    if "abundance_index" not in posterior:
        return []
    lower, upper = np.quantile(posterior["abundance_index"].mean("season"), [0.025, 0.975])
    if upper < _VAGUE_RATIO * lower:
        return []
    return [
        f"The mean abundance could be {rounded(lower, 2)} or {rounded(upper, 2)}: the data hardly tell many "
        "individuals that are hard to find from a few that are easy. Its level rests on the priors."
    ]
