"""What is read off a fit: the index, occupancy everywhere, and detection."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import expit

from jaxocc.engine.devices import on_cpu
from jaxocc.engine.runtime import precision
from jaxocc.engine.sampler import Values
from jaxocc.errors import InputError, check_names
from jaxocc.latent.independent import Independent
from jaxocc.occupancy import states
from jaxocc.occupancy.analysis import TermsAnalysis
from jaxocc.occupancy.sampler import parameters
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.terms.rows import Rows
from jaxocc.occupancy.terms.term import FormulaTerm
from jaxocc.occupancy.terms.varying import Scaled
from jaxocc.readers.tables import Table
from jaxocc.results.assess.summaries import STATISTICS, summarise
from jaxocc.results.result import Result
from jaxocc.results.sample import Sample
from jaxocc.sampling.indexing import sum_by
from jaxocc.surveys.new_rows import along, usual_values
from jaxocc.surveys.selection import site_regions

Fitted = Result[TermsAnalysis]
MOST_ROWS = 10**6  # in occupancy.csv; past it, only the mapped seasons are written


def summarised(draws: np.ndarray, prob: float) -> dict[str, np.ndarray]:
    """Over the first axis."""
    return dict(zip(STATISTICS, summarise(draws.reshape(len(draws), -1).T, prob), strict=True))


def pooled(result: Fitted, name: str) -> np.ndarray:
    values = result.posterior[name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


@jax.jit
def _regional_means(params: Values, region: Array, counts: Array, data: Data) -> Array:
    psi = data.psi(parameters.point_at(params, data))
    return sum_by(psi.T.astype(float), region, len(counts)) / counts[:, None]


def index_draws(result: Fitted, by: str | None) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each region, and the index as (draw, region, season)."""
    sites = result.analysis.chosen.sites
    if by is None:
        return pd.DataFrame(index=[0]), pooled(result, "occupancy_index")[:, None]
    if by in ("season", "mean", "sd", "lower", "upper", "start", "end"):
        raise InputError(
            f"`by` cannot be {by!r}, which is a column of the result. Name a column that groups the sites."
        )
    region, labels = site_regions(result.analysis.surveys, sites, by)
    kept = result.record.snapshots
    draws = (
        kept["draw"] if kept is not None else result.posterior["draw"][:: max(1, result.posterior.sizes["draw"] // 256)]
    )
    arrays = {name: each.to_numpy() for name, each in (kept or {}).items()}
    arrays |= {name: each.to_numpy() for name, each in result.posterior.sel(draw=draws).items()}
    with on_cpu(), precision():
        inputs = jax.device_put((region, np.bincount(region), result.analysis.structure.data))
        means = [
            _regional_means({name: each[chain, draw] for name, each in arrays.items()}, *inputs)
            for chain, draw in np.ndindex(result.posterior.sizes["chain"], len(draws))
        ]
    return pd.DataFrame({by: labels}), np.stack(means)


def index(result: Fitted, by: str | None = None, prob: float = 0.95) -> pd.DataFrame:
    regions, draws = index_draws(result, by)
    return regions.merge(pd.DataFrame({"season": result.analysis.chosen.seasons}), how="cross").assign(
        **summarised(draws, prob)
    )


def change(
    result: Fitted,
    start: Any = None,
    end: Any = None,
    *,
    by: str | None = None,
    relative: bool = False,
    prob: float = 0.95,
) -> pd.DataFrame:
    first, last = (
        0 if start is None else result.analysis.season_place(start),
        -1 if end is None else result.analysis.season_place(end),
    )
    regions, draws = index_draws(result, by)
    ends = {"start": result.analysis.chosen.seasons[first], "end": result.analysis.chosen.seasons[last]}
    return pd.concat([regions.assign(**ends), differences(draws, first, last, relative, prob)], axis=1)


def differences(draws: np.ndarray, first: int, last: int, relative: bool, prob: float) -> pd.DataFrame:
    """A row for each region, from the index as (draw, region, season)."""
    difference = (draws[..., last] - draws[..., first]) / (draws[..., first] if relative else 1)
    rose = (difference > 0).mean(axis=0) if len(difference) > 1 else np.nan
    return pd.DataFrame(summarised(difference, prob)).assign(prob_increase=rose)


def occupancy(result: Fitted, seasons: Any = None, given_data: bool = False) -> pd.DataFrame:
    chosen, xy, data = result.analysis.chosen, result.analysis.xy, result.analysis.structure.data
    wanted = (
        range(data.shape[0]) if seasons is None else [result.analysis.season_place(each) for each in np.ravel(seasons)]
    )
    found = np.full(data.shape, -1, np.int8)
    found[chosen.unit_season[result.analysis.visited], chosen.unit_site[result.analysis.visited]] = (
        data.likelihood.found
    )
    moments = states.given_data(result)[:2] if given_data else result.record.running["occupancy"].to_numpy()
    detected, (mean, sd) = found[wanted].T.ravel(), (each[wanted] for each in moments)
    site = np.repeat(np.arange(data.shape[1]), len(wanted))
    return pd.DataFrame(
        {
            "site": chosen.sites[site],
            "season": np.tile(chosen.seasons[wanted], data.shape[1]),
            **({} if xy is None else dict(zip("xy", xy[site].T, strict=True))),
            "mean": mean.T.ravel(),
            "sd": sd.T.ravel(),
            "detected": pd.arrays.IntegerArray(detected, detected < 0),
        }
    )


def _detection(
    result: Fitted, rows: pd.DataFrame, seasonal: bool, terms: list[FormulaTerm]
) -> tuple[Sample, np.ndarray]:
    """The sum of some detection terms. Random intercepts are 0, and the rest typical, unless `seasonal` places them."""
    placed = [term for term in terms if seasonal and list(term.groups) == ["season"] and not term.latent.projected]
    terms = [term for term in terms if term in placed or term.inputs or not isinstance(term.latent, Independent)]
    long = any(term.latent.naming.long for term in terms)  # if not, every draw serves
    sample = Sample(result.record if long else replace(result.record, groups={"posterior": result.posterior}))
    draws, where = result.analysis.structure.draws, Rows(Table(rows, "the detection curve"))
    effects = ((term.at if term in placed else term.typical)(draws(term, sample), where) for term in terms)
    return sample, sum((effect(slice(None)) for effect in effects), np.zeros((len(rows), 1)))


def _by_source(tables: dict[str | None, pd.DataFrame]) -> pd.DataFrame:
    if None in tables:
        return tables[None]
    return pd.concat(tables, names=["source"]).reset_index(level=0, allow_duplicates=True).reset_index(drop=True)


def detection_curve(result: Fitted, variable: str = "day", season: Any = None, prob: float = 0.95) -> pd.DataFrame:
    inputs, chosen, tables = result.analysis.inputs("detection"), result.analysis.chosen, {}
    check_names([variable], [name for name, numeric in inputs.items() if numeric], "numeric detection covariate")
    for view in (view for view in result.analysis.views("detection") if view.inputs("detection").get(variable)):
        rows = along(variable, view.inputs("detection"), view.rows("detection"))
        if season is not None and variable != "season":
            rows["season"] = chosen.seasons[result.analysis.season_place(season)]
        logit = _detection(result, rows, season is not None, view.terms("detection"))[1]
        tables[view.source] = pd.concat([rows[[variable]], pd.DataFrame(summarised(expit(logit.T), prob))], axis=1)
    return _by_source(tables)


def detection_is_seasonal(result: Fitted) -> bool:
    return any(list(term.groups) == ["season"] and not term.inputs for term in result.analysis.terms("detection"))


def detection_by_season(result: Fitted) -> pd.DataFrame:
    """In the seasons with visits, with every column of the plain terms at its mean, where a smooth is 0."""
    structure, seasons, tables = result.analysis.structure, result.analysis.chosen.seasons, {}
    for view in result.analysis.views("detection"):
        visits, fixed = view.rows("detection"), structure.fixed("detection", view.source)
        shown = pd.DataFrame({"season": seasons[seasons.isin(visits.frame["season"].unique())]})
        rows = pd.DataFrame(usual_values(view.inputs("detection"), visits) | {"season": shown["season"]})
        others = [term for term in view.terms("detection")[1:] if isinstance(term, Scaled) or not term.inputs]
        sample, logit = _detection(result, rows, True, others)
        logit = logit + fixed.columns.matrix.mean(axis=0) @ structure.draws(fixed, sample).values
        tables[view.source] = shown.assign(**summarised(expit(logit.T), 0.95))
    return _by_source(tables)


def mapped_seasons(seasons: pd.Index) -> list[Any]:
    """Up to four, evenly spread from the first to the last."""
    return list(seasons[np.unique(np.linspace(0, len(seasons) - 1, 4).round().astype(int))])


def files(result: Fitted) -> dict[str, pd.DataFrame]:
    few = (
        None
        if np.prod(result.analysis.structure.data.shape) <= MOST_ROWS
        else mapped_seasons(result.analysis.chosen.seasons)
    )
    table = occupancy(result, few).assign(given_data=occupancy(result, few, given_data=True)["mean"])
    return {"index.csv": index(result), "occupancy.csv": table}
