"""Forest birds of the eastern United States, from the North American Breeding Bird Survey."""

from jaxocc.datasets.download import Original, floats
from jaxocc.datasets.tidying import spoccupancy_visits
from jaxocc.surveys.surveys import Surveys

ORIGINAL = Original(
    "final-spOccupancy-data.rda",
    "doserjef/Doser_et__2023_SVC",
    "3111c39f0537d1acbda85044ed28115426befaae",
    "data/case-study-1/final-spOccupancy-data.rda",
    "892e90720aa448a862e4b604d89846f5b9ff9f21b98781232950985b9b72f946",
)


def eastern_birds() -> Surveys:
    """51 birds on 1,846 roadside routes, 2000-19. The five stretches of a route are its surveys.

    Routes are numbered from 1 in the source's order. Species go by their four-letter codes, such as `WOTH` for the
    wood thrush. The covariates are `day` of the year, `observer`, `first_year` (1 in an observer's first) and `region`
    (the Bird Conservation Region). Coordinates are in kilometres.

    Collected by the survey's volunteers for the US Geological Survey, and prepared by Doser and colleagues, under the
    MIT licence.
    """
    raw = ORIGINAL.read_r()["data.list"]
    sources = {"day": "day", "observer": "obs", "first_year": "obs.first.year"}
    covariates = {name: raw["det.covs"][source] for name, source in sources.items()}
    covariates["region"] = raw["occ.covs"]["BCR"]
    visits = spoccupancy_visits(raw["y"], raw["coords"], covariates, seasons=floats(raw["occ.covs"]["years"])[0])
    return Surveys(visits.astype({"observer": int, "region": int}))
