"""The keys of [batch] that say what to publish, checked against the data before anything is fitted."""

import numpy as np
import pandas as pd

from jaxocc.errors import InputError, listing
from jaxocc.fitting.config import located, read_source
from jaxocc.occupancy.model import Occupancy
from jaxocc.readers.labels import alike, as_text
from jaxocc.readers.tables import read_table
from jaxocc.results.occupancy.evidence import season_flags
from jaxocc.schemes.config import Config
from jaxocc.surveys.selection import site_regions
from jaxocc.surveys.surveys import Surveys
from jaxocc.trend.landscape import read_cells
from jaxocc.trend.model import Trend

WHOLE = "all"  # the region that holds every site, and the group that holds every species


def read_surveys(config: Config) -> Surveys:
    """The column of regions is kept from the records, unless the sites have it."""
    data, column = dict(config.data), config.regions
    if column is not None and "records" in data and not alike(column, data.get("covariates", [])):
        sites = located(data, config.path).get("sites")
        if sites is None or not read_table(sites, "sites").find(column):
            data["covariates"] = [*data.get("covariates", []), column]
    try:
        return read_source(data, Surveys, config.path)
    except InputError as error:
        raise InputError(str(error).replace(f"`covariates` names {column!r}", f"`regions` names {column!r}")) from None


def sound_seasons(config: Config, surveys: Surveys, seasons: pd.Index) -> np.ndarray:
    """The places of those that an indicator covers."""
    flags = season_flags(surveys)[surveys._seasons.get_indexer(seasons)]
    return np.flatnonzero(flags == "") if config.publishes else np.arange(len(seasons))


def require_known(config: Config, surveys: Surveys) -> None:
    name, seasons = config.path.name, surveys._seasons
    if config.publishes and not pd.api.types.is_numeric_dtype(seasons):
        raise InputError(f"Trends by region and period need numbered seasons, not {listing(seasons, 3)}. Number them.")
    if config.baseline is not None and config.baseline not in (
        sound := seasons[sound_seasons(config, surveys, seasons)]
    ):
        raise InputError(
            f"In {name}, `baseline` is {config.baseline}, but the seasons with enough visits run from {sound[0]} to "
            f"{sound[-1]}. Choose one of those."
        )
    regions = [] if config.regions is None else site_regions(surveys, surveys._sites, config.regions)[1]
    if WHOLE in (*map(as_text, regions), *config.groups):
        raise InputError(f"A region or group is called {WHOLE!r}, which stands for all of them together. Rename it.")
    for species in (*config.generations, *(each for group in config.groups.values() for each in group)):
        try:
            surveys._species_name(species)
        except InputError as error:
            raise InputError(f"In `groups` or `generations` of {name}: {error}") from None


def cells_of(config: Config, example: Occupancy) -> pd.DataFrame | None:
    """As the workers take them."""
    if config.cells is None:
        return None
    assert isinstance(example, Trend)
    (_, xy), regions = read_cells(example._analysis(), config.cells, config.regions)
    cells = pd.DataFrame(xy, columns=["x", "y"])
    return cells if regions is None else cells.assign(**{str(config.regions): regions.to_numpy()})
