"""MultiOcc as the user meets it: checked input in, a sampler's arrays out."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from jaxocc.engine.convergence import Masks
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError, checked, counted, listing
from jaxocc.fitting.model import Model
from jaxocc.fitting.sampling import Sampling
from jaxocc.multiocc import basis, program, simulate
from jaxocc.multiocc.analysis import MultiOccAnalysis
from jaxocc.multiocc.density import corr_range
from jaxocc.multiocc.experiment import MultiOccExperiment
from jaxocc.multiocc.fit import MultiOccFit
from jaxocc.multiocc.formulas import DEFAULT_PRIOR, Formulas
from jaxocc.multiocc.sampler.fast import FAST
from jaxocc.multiocc.sampler.sweep import PLAIN
from jaxocc.multiocc.structure import Space, Structure
from jaxocc.readers.labels import as_text
from jaxocc.readers.tables import Table, read_table
from jaxocc.results.density import exposed, require_float64
from jaxocc.results.description import Description
from jaxocc.sampling.priors import REAL, Prior, read_priors
from jaxocc.spatial import neighbors as graphs
from jaxocc.surveys.degrees import find_degrees
from jaxocc.surveys.selection import Selection, any_visit, coordinates, select
from jaxocc.surveys.survey_tables import count_columns
from jaxocc.surveys.surveys import Surveys

DEFAULT_NEIGHBORS = 5
_DIMS = {
    "occupancy_coef": ("species", "occupancy_term"),
    "detection_coef": ("species", "detection_term"),
    "season_corr": ("species",),
    "species_corr": ("species", "other_species"),
    "species_cov": ("species", "other_species"),
    "basis_coef": ("season", "species", "basis"),
}
_PARAMETERS = ("occupancy_coef", "detection_coef", "species_cov", "season_corr", "basis_coef")
_PRIORS = {
    "occupancy_coef": REAL,
    "detection_coef": REAL,
    "species_cov": ("InverseWishart",),
    "season_corr": ("Uniform", "Beta"),
}


class MultiOcc(Model[MultiOccFit]):
    """Occupancy of many species, correlated over space, seasons and species (Hepler and Erhardt).

    Args:
        surveys: the data.
        species: the columns of results to model, in the order to report them.
        occupancy, detection: formulas on the probit scale; or a dict with one for each species.
        threshold: sites at most this far apart are neighbours.
        neighbors: or else each site's nearest this many are. With none of the three, it is 5.
        edges: or else these pairs are: a table or file with columns `site` and `neighbor`, or a list of pairs.
        q: how many Moran basis functions; more allow finer spatial patterns. By default a tenth of the sites in the
            smallest season, and at most 50.
        priors: NumPyro distributions, or text such as "Normal(0, 10)", for `occupancy_coef` (the paper's alpha),
            `detection_coef` (beta), `species_cov` (Sigma) and `season_corr` (rho).
    """

    _kind, _fit_class = "multiocc", MultiOccFit

    @checked
    def __init__(
        self,
        surveys: Surveys,
        species: str | list[str] | None = None,
        occupancy: str | dict[str, str] = "1",
        detection: str | dict[str, str] = "1",
        *,
        threshold: PositiveFloat | None = None,
        neighbors: PositiveInt | None = None,
        edges: Any = None,
        q: PositiveInt | None = None,
        priors: dict[str, Any] | None = None,
    ) -> None:
        self._source, species = surveys, _species_list(species, surveys)
        given = read_priors(priors, _PRIORS)
        formulas = Formulas("occupancy", occupancy, species), Formulas("detection", detection, species)
        chosen = select(surveys, species, *(each.variables for each in formulas))
        self._left_out = list(chosen.left_out)
        detected, tried = (any_visit(chosen, chosen.results >= least) for least in (1, 0))
        self._check_results(chosen, species, detected)
        if any(prior.family == "Flat" for prior in given.values()):
            self._note("A flat prior makes this posterior improper: a chain may drift off to an occupancy of 0 or 1.")
        formulas[0].build(chosen.units, tried)
        formulas[1].build(chosen.visits, chosen.results >= 0)

        if sum(option is not None for option in (threshold, neighbors, edges)) > 1:
            raise InputError("Give only one of `threshold`, `neighbors` and `edges`: each defines the neighbours.")
        neighbors = neighbors or (DEFAULT_NEIGHBORS if threshold is None and edges is None else None)
        pairs = None if edges is None else _edge_table(edges)
        space = self._build_space(chosen, formulas[0], threshold, neighbors, pairs, q)
        used = given | _field_priors(given, len(species))
        self._structure = Structure(surveys, species, chosen, *formulas, space, used, tried, detected)
        self._data = self._structure.data
        self._arguments = {
            "species": species,
            "occupancy": occupancy,
            "detection": detection,
            "threshold": threshold,
            "neighbors": neighbors,
            "edges": None if pairs is None else pairs.frame[["site", "neighbor"]].map(as_text).to_numpy().tolist(),
            "q": space.basis.shape[1],
            "priors": {name: str(prior) for name, prior in given.items()},
        }

    def _check_results(self, chosen: Selection, species: list[str], detected: np.ndarray) -> None:
        names = np.array(species)
        if (unseen := names[~detected.any(axis=0)]).size:
            raise InputError(
                f"{listing(unseen)}: never detected in the visits used. The data cannot tell a species that is absent "
                "from one that is present and always missed, so its occupancy would be the prior's alone. "
                "Remove it from `species`."
            )
        if (scarce := names[detected.sum(axis=0) < 10]).size:
            self._note(f"Detected in fewer than 10 site-seasons, so the priors weigh heavily: {listing(scarce)}.")
        if np.bincount(chosen.visit_unit).max() == 1:
            self._note(
                "No site was visited twice in a season. Only the covariates and the priors then tell occupancy from "
                "detection; Hepler and Erhardt advise at least 10 to 20 seasons."
            )
        if not pd.api.types.is_numeric_dtype(chosen.seasons):
            self._note(f"Seasons are taken in the order {listing(chosen.seasons)}. If that is wrong, number them.")
        elif len(steps := np.diff(chosen.seasons)) and not np.allclose(steps, steps[0]):
            self._note(
                "The seasons are unevenly spaced, but each counts as one step of the autoregression. "
                "To allow for a gap, list the missing seasons in site_seasons."
            )

    def _build_space(
        self,
        chosen: Selection,
        occupancy: Formulas,
        threshold: float | None,
        count: int | None,
        pairs: Table | None,
        q: int | None,
    ) -> Space:
        tables = self._source._tables.values()
        located = pairs is None or all(any(axis in table for table in tables) for axis in "xy")
        xy = coordinates(self._source, chosen.sites) if located else None
        if pairs is not None:
            graph, lost = basis.edge_graph(pairs, self._source._sites, chosen.sites)
            self._left_out, rule = [*self._left_out, *lost], "from the edge list"
        else:
            assert xy is not None
            if degrees := find_degrees(self._source, xy, "threshold", threshold):
                self._note(degrees.message)
            rule = f"at most {threshold:g} apart" if threshold else f"the {count} nearest"

            def graph(sites: np.ndarray) -> Any:
                return graphs.within(xy[sites], threshold) if threshold else graphs.nearest(xy[sites], count or 0)

        if "neighbor_pairs" in self._stored:
            graph = basis.stored_graph(self._stored["neighbor_pairs"], chosen)
        seasons = basis.arrange(chosen, occupancy.scaled(), xy, graph)
        if (vectors := self._stored.get("basis")) is None:
            vectors, notes = basis.moran_basis(seasons, chosen, xy, q)
            for note in notes:
                self._note(note)
        self._stored = {"basis": vectors, "neighbor_pairs": basis.neighbor_pairs(seasons, chosen)}
        return Space(xy, seasons, vectors, rule)

    def _check_values(self, values: dict[str, np.ndarray]) -> None:
        low, high = (np.asarray(end) for end in corr_range(self._data.corr_prior))
        if "season_corr" in values and not ((low <= values["season_corr"]) & (values["season_corr"] <= high)).all():
            raise InputError(f"season_corr must lie in the range of its prior, {self._data.corr_prior}.")
        if "species_cov" in values and not _is_covariance(values["species_cov"]):
            raise InputError("species_cov must be a symmetric, positive definite matrix, such as the identity.")

    def _sampling(self, accelerate: bool = True) -> Sampling:
        sampler, warmup = (FAST, 300) if accelerate else (PLAIN, 3000)
        return Sampling(sampler, self._data, warmup, program=program.PROGRAM)

    def _variables(self) -> Variables:
        structure = self._structure
        species, seasons = structure.species, structure.chosen.seasons
        coords = {
            "species": species,
            "other_species": species,
            "occupancy_term": structure.occupancy.terms,
            "detection_term": structure.detection.terms,
            "season": seasons,
            "basis": range(structure.space.basis.shape[1]),
        }
        reported: Masks = {
            "occupancy_coef": structure.occupancy.used,
            "detection_coef": structure.detection.used,
            "season_corr": len(seasons) > 1,
            "species_corr": np.tri(len(species), k=-1, dtype=bool),
            "species_cov": np.eye(len(species), dtype=bool),
        }
        return Variables(_DIMS, coords, reported, _PARAMETERS, self._check_values)

    def _description(self) -> Description:
        structure = self._structure
        chosen, space = structure.chosen, structure.space
        degree = np.concatenate([season.adjacency.sum(axis=1) for season in space.seasons])
        alone = {
            site for each in space.seasons for site in chosen.unit_site[each.units][each.adjacency.sum(axis=1) == 0]
        }
        islands = f"; {counted(len(alone), 'site')} with none" if alone else ""
        default = f"{DEFAULT_PRIOR} on centred and scaled columns"
        priors = dict.fromkeys(_PRIORS, default) | {
            "species_cov": f"InverseWishart({len(structure.species) + 2}, identity)",
            "season_corr": str(self._data.corr_prior),
        }
        rows = [
            ("Species", listing(structure.species, 30)),
            (
                "Data",
                f"{counted(len(chosen.visit_unit), 'visit')} to {counted(len(chosen.sites), 'site')} in "
                f"{counted(len(chosen.seasons), 'season')}; {structure.tried.any(axis=1).sum():,} of "
                f"{counted(len(chosen.unit_site), 'site-season')} surveyed",
            ),
            ("Occupancy", f"{structure.occupancy.describe()} (probit)"),
            ("Detection", f"{structure.detection.describe()} (probit)"),
            (
                "Neighbours",
                f"{space.rule}: {degree.min():.0f} to {degree.max():.0f}, mean {degree.mean():.2f}{islands}",
            ),
            ("Moran basis", f"q = {space.basis.shape[1]}"),
            *(("Prior", f"{name} ~ {prior}") for name, prior in (priors | self._arguments["priors"]).items()),
        ]
        return Description("MultiOcc", rows, self._left_out, self._notes)

    def _analysis(self) -> MultiOccAnalysis:
        return MultiOccAnalysis(self._structure)

    def _experiment(self) -> MultiOccExperiment:
        return MultiOccExperiment(self._variables(), self._structure)

    def numpyro_model(self) -> dict[str, Any]:
        """This model in NumPyro, with occupancy marginalised: give it to NUTS or SVI, or call it inside your own.

        It needs float64. It returns the parameters, by their names and on their scale in `fit.posterior`.
        """
        require_float64("`numpyro_model`")
        data = jax.device_put(self._data)
        state = program.model(data)
        return exposed(PLAIN.record(state, data), program.sites(state, data))

    @checked
    def simulate(self, params: Any, seed: NonNegativeInt | None = None) -> Surveys:
        """The same surveys, with new results wherever this model uses one.

        Args:
            params: `occupancy_coef`, `detection_coef`, and either `basis_coef` or the `species_cov` and `season_corr`
                to draw it from. A dict, or one draw such as `fit.posterior.isel(chain=0, draw=0)`.
        """
        given = {name: value for name, value in params.items() if name != "species_corr"}
        return simulate.simulate(self._structure, self._variables().parse(given, "parameter"), seed)


def _species_list(species: str | Sequence[str] | None, surveys: Surveys) -> list[str]:
    if not species:
        counts = [] if surveys._from_records else count_columns(surveys._tables["visits"])
        candidates = [*surveys._possible_species(), *(f"{name} (if it holds counts)" for name in counts)]
        raise InputError(f"Name the columns to model in `species`. Candidates: {listing(candidates, 30)}.")
    names = [species] if isinstance(species, str) else list(species)
    if len(set(names)) < len(names):
        raise InputError(f"`species` lists {max(names, key=names.count)!r} twice. List each once.")
    return names


def _field_priors(given: Mapping[str, Prior], count: int) -> dict[str, Prior]:
    df, scale = given.get("species_cov", Prior.of("InverseWishart", count + 2, 1)).params
    scale = scale * np.eye(count) if scale.ndim == 0 else scale
    if df.ndim or df <= count - 1 or scale.shape != (count, count) or not _is_covariance(scale):
        raise InputError(
            f"The prior for species_cov should be InverseWishart(df, scale), with df above {count - 1}, and scale "
            f"a number or a positive definite {count} by {count} matrix."
        )
    corr = given.get("season_corr", Prior.of("Uniform", 0, 1))
    corr.require_shape("season_corr", (count,), "species")
    if corr.family == "Uniform" and any((np.abs(end) > 1).any() for end in corr.params):
        raise InputError("The prior for season_corr must lie within -1 and 1, as Uniform(0, 1) does.")
    return {"species_cov": Prior.of("InverseWishart", df, scale), "season_corr": corr}


def _edge_table(edges: Any) -> Table:
    ends = ("site", "neighbor")
    if isinstance(edges, list | tuple | np.ndarray):
        if not all(_is_pair(pair) for pair in edges):
            raise InputError('`edges` should list pairs of sites, such as [["A", "B"], ["B", "C"]].')
        edges = pd.DataFrame([list(pair) for pair in edges], columns=ends)
    table = read_table(edges, "edges", roles=(*ends, "neighbour"), labels=(*ends, "neighbour"))
    if "neighbor" not in table and "neighbour" in table:
        return Table(table.frame.assign(neighbor=table.frame["neighbour"]), table.name)
    return table


def _is_pair(pair: Any) -> bool:
    return isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2 and all(map(np.isscalar, pair))


def _is_covariance(matrix: np.ndarray) -> bool:
    return bool(np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0)
