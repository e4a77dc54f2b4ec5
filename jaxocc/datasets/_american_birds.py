"""Forest and grassland birds of the United States, from the North American Breeding Bird Survey."""

import numpy as np
import pandas as pd
from pyproj import Transformer

from jaxocc.datasets.download import Original, floats
from jaxocc.surveys.surveys import Surveys

ORIGINAL = Original(
    "data-bundle.rda",
    "doserjef/Doser_et_al_2023_Ecology",
    "97ea3c831cdb54294aaae873a2f2cfce9544ed3e",
    "data/data-bundle.rda",
    "b5d2d1cb8d8a4e430fc8244bca4f862951a47973b68ca98f2f68ce721f524206",
)


def american_birds() -> Surveys:
    """98 birds on 2,619 roadside routes in one year. The five stretches of a route are its surveys.

    Routes are numbered from 1 in the source's order. Species go by their four-letter codes. The routes have five
    measures of climate (`bio1`, `bio2`, `bio8`, `bio12`, `bio18`) and eight shares of land cover (`water`, `barren`,
    `forest`, `grass`, `shrub`, `hay`, `wet`, `devel`); and the `day` of the year, the time of day `tod` and the
    observer `obs`. Coordinates are in kilometres, on Albers' projection (EPSG:5070).

    Collected by the survey's volunteers for the US Geological Survey, and prepared by Doser and colleagues, under the
    MIT licence.
    """
    whole = ORIGINAL.read_r()
    raw, species = whole["data.list"], [str(name) for name in whole["sp.codes"]]
    results, degrees = floats(raw["y"]), floats(raw["coords"])
    x, y = np.array(Transformer.from_crs("EPSG:4326", "EPSG:5070").transform(*degrees.T)) / 1000
    sites = raw["occ.covs"].astype(float).reset_index(drop=True).rename(columns=str)
    sites = sites.assign(
        site=sites.index + 1, x=x, y=y, **{str(name): floats(each) for name, each in raw["det.covs"].items()}
    )
    visits = sites[["site"]].merge(pd.DataFrame({"survey": np.arange(results.shape[2]) + 1}), how="cross")
    visits = pd.concat([visits, pd.DataFrame(results.reshape(len(species), -1).T, columns=species)], axis=1)
    return Surveys(visits, sites=sites.astype({"obs": int}))
