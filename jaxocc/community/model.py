"""`Community` as the user meets it."""

import secrets
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat

from jaxocc.community import terms
from jaxocc.community.analysis import CommunityAnalysis
from jaxocc.community.experiment import CommunityExperiment, simulated_results
from jaxocc.community.fit import CommunityFit
from jaxocc.community.sampler import program, sweep
from jaxocc.community.sampler.laplace import sweep as laplace
from jaxocc.community.structure import CommunityStructure
from jaxocc.community.traits import read_traits
from jaxocc.engine.memory import BASE, require_memory
from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError, checked, counted, listing
from jaxocc.fitting.model import Model
from jaxocc.fitting.sampling import Sampling
from jaxocc.formulas.written import FullFormula
from jaxocc.occupancy.terms import build
from jaxocc.occupancy.terms.parts import Part
from jaxocc.occupancy.terms.priors import Priors
from jaxocc.occupancy.terms.setting import Context, Sampled
from jaxocc.occupancy.terms.term import FUNCTIONS
from jaxocc.readers.tables import LeftOut
from jaxocc.results.description import Description
from jaxocc.spatial.kernels import Kernel
from jaxocc.spatial.space import Method, Options, Weights
from jaxocc.surveys.selection import Selection, select
from jaxocc.surveys.survey_tables import count_columns
from jaxocc.surveys.surveys import Surveys

_BYTES_A_RESULT = 12  # while the arrays are built
_THINNEST = 0.01  # of a direction among the scaled columns, as an eigenvalue of their correlations


class Community(Model[CommunityFit]):
    """Many species, whose coefficients come from one distribution, so that the rare borrow strength from the rest.

    Args:
        surveys: the data.
        species: the columns of results, or species named in the records. By default, all.
        occupancy, detection: formulas on the logit scale, with any of `Occupancy`'s terms but a field. Each species has
            its own values of a term, and all share its sd.
        factors: how many latent factors of the sites give the species their residual correlations.
        spatial: "none" for factors that are independent among sites; or else the method of their Gaussian process.
        kernel, grid_step, neighbors, weights: of that process, as for `FastOcc`.
        traits: a table or file with a row for each `species`.
        trait_formula: of those traits. It shifts the community's mean of every coefficient.
        augment: to estimate how many species were missed altogether, the most that there could be.
        priors: NumPyro distributions, or text such as "Normal(0, 10)", by a parameter's name. Printing the model shows
            them.
    """

    _kind, _fit_class = "community", CommunityFit

    @checked
    def __init__(
        self,
        surveys: Surveys,
        species: str | list[str] | None = None,
        occupancy: str = "1",
        detection: str = "1",
        *,
        factors: NonNegativeInt = 0,
        spatial: Literal["none"] | Method = "none",
        kernel: Kernel = "exponential",
        grid_step: PositiveFloat | None = None,
        neighbors: Annotated[int, Field(ge=1, le=30)] = 10,
        weights: Weights = "kriging",
        traits: Any = None,
        trait_formula: str | None = None,
        augment: NonNegativeInt = 0,
        priors: dict[str, Any] | None = None,
    ) -> None:
        formulas = [
            FullFormula(text, role, FUNCTIONS) for role, text in (("occupancy", occupancy), ("detection", detection))
        ]
        variables = [build.variables(formula) for formula in formulas]
        names = self._names(species, surveys, [*variables[0], *variables[1]])
        _require_support(len(names), factors, spatial)
        if augment and traits is not None:
            raise InputError("A species that nobody has seen has no known traits. Leave out `augment`, or `traits`.")
        needed = BASE + _BYTES_A_RESULT * len(surveys._tables["visits"].frame) * (len(names) + augment)
        require_memory(needed, f"A community of {len(names) + augment:,} species", "Use fewer species, or fewer sites.")
        of_traits, chosen = read_traits(traits, trait_formula, names), select(surveys, names, *variables)
        self._check_results(chosen, names, factors)
        context = Context(surveys, Sampled(chosen), Priors(priors), self._stored, self._note)
        parts = {Part(formula.role): terms.own_terms(formula, context) for formula in formulas}
        options = None if spatial == "none" else Options(spatial, kernel, grid_step, neighbors, weights)
        factor = terms.factor_term(formulas[0], context, factors, options) if factors else None
        self._structure = CommunityStructure(names, context, parts, of_traits, factor, factors, augment)
        self._note_collinear()
        self._source, self._stored = surveys, context.to_store
        self._arguments = {"species": names, "occupancy": occupancy, "detection": detection, "factors": factors}
        self._arguments |= {"spatial": spatial, "kernel": kernel, "grid_step": grid_step, "neighbors": neighbors}
        self._arguments |= {"weights": weights, "traits": of_traits.columns, "trait_formula": trait_formula}
        self._arguments |= {"augment": augment, "priors": context.priors.as_text()}

    @staticmethod
    def _formula_variables(text: str, role: str) -> list[str]:
        return build.variables(FullFormula(text, role, FUNCTIONS))

    def _names(self, species: str | list[str] | None, surveys: Surveys, covariates: list[str]) -> list[str]:
        names = [species] if isinstance(species, str) else species
        if names is None:
            taken, visits = {name.casefold() for name in covariates}, surveys._tables["visits"]
            names = [name for name in surveys._possible_species() if name.casefold() not in taken]
            counts = [] if surveys._from_records else [name for name in count_columns(visits) if name not in names]
            if counts := [
                name for name in counts if name.casefold() not in taken and (visits.numbers(name) == 0).any()
            ]:
                self._note(
                    f"The species are taken to be the {len(names)} columns of 0 and 1. If {listing(counts)} hold "
                    "counts of species too, name them all in `species`."
                )
        if len(names) < 2:
            raise InputError(
                f"A community needs at least 2 species, and has {len(names)}. Name their columns in `species`; or for "
                "one, use Occupancy."
            )
        return names

    def _check_results(self, chosen: Selection, names: list[str], factors: int) -> None:
        found = (chosen.results > 0).any(axis=0)
        if not found.any():
            raise InputError("No species was detected on any visit that counts. Check the results, and `species`.")
        _require_support(int(found.sum()), factors, "none", "species that were seen")
        if not found.all():
            unseen = np.array(names)[~found]
            self._note(f"Never detected, so their results rest on the community's distribution: {listing(unseen)}.")
        if np.bincount(chosen.visit_unit).max() == 1:
            self._note(
                "No site was visited twice in a season, so only covariates and priors tell occupancy from detection."
            )

    def _note_collinear(self) -> None:
        for role in self._structure.by_role:
            scaling = self._structure.fixed(role).scaling
            if np.linalg.eigvalsh(scaling.stretch).max() ** 2 > scaling.THINNEST / _THINNEST:
                self._note(
                    f"Some terms of {role} are nearly collinear, yet the species are taken to vary in each "
                    "independently. Remove one; or for the powers of a covariate, use poly()."
                )

    def _variables(self) -> Variables:
        return self._structure.variables

    def _sampling(self, accelerate: bool = True) -> Sampling:
        if not accelerate:
            raise InputError('Community has no plain sweep. Leave out `accelerate`; or to check it, use method="nuts".')
        structure = self._structure
        warmup = 400 if structure.factors else 200
        return Sampling(sweep.SAMPLER, structure.data, warmup, structure.working_bytes, program=program.PROGRAM)

    def _laplace(self) -> Sampling:
        laplace.require_suited(data := self._structure.data)
        return Sampling(
            laplace.SAMPLER, data, 0, self._structure.working_bytes + laplace.working_bytes(data), brief=True
        )

    def _runner(self, settings: Any) -> Any:
        if settings.method != "gibbs":
            self._analysis().require_named(f'method="{settings.method}"')
        return super()._runner(settings)

    def _description(self) -> Description:
        structure, chosen = self._structure, self._structure.chosen
        data = (
            f"{counted(len(chosen.visit_unit), 'visit')} to {counted(len(chosen.sites), 'site')} in "
            f"{counted(len(chosen.seasons), 'season')}; {counted(int((chosen.results > 0).sum()), 'detection')}"
        )
        unseen = f"; and up to {structure.unseen} that were missed" * bool(structure.unseen)
        rows = [("Species", f"{len(structure.names)}: {listing(structure.names)}{unseen}"), ("Data", data)]
        for role, (fixed, *others) in structure.by_role.items():
            rows.append((role.capitalize(), " ".join([*fixed.setting.formula.text.split(), "(logit)"])))
            rows += [("Term", f"{term.label}: {term.description}, for each species") for term in others]
        rows += [("Traits", listing(structure.traits.terms, 20))] if structure.traits.terms else []
        rows += [("Factors", f"{structure.factors}; {structure.factor.description}")] if structure.factor else []
        rows += [("Prior", text) for text in structure.context.priors.used.values()]
        rows += [("Prior", "factor_loading ~ Normal(0, 1)")] * bool(structure.factors)
        return Description("Community", rows, _pooled(chosen.left_out), self._notes)

    def _analysis(self) -> CommunityAnalysis:
        return CommunityAnalysis(self._structure)

    def _experiment(self) -> CommunityExperiment:
        self._analysis().require_named("A study")
        return CommunityExperiment(self._structure)

    @checked
    def simulate(self, params: Any, seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None) -> Surveys:
        """The same surveys, with new results wherever this model uses one.

        Args:
            params: the community's means and sds, and any other hyperparameters, by their names in `fit.posterior`.
                The species' own values and the factors are drawn afresh, unless given too.
        """
        structure, values = self._structure, self._structure.truth(params)
        drawn = simulated_results(structure.data, values, secrets.randbits(31) if seed is None else seed)
        return self._source._with_results(structure.chosen.visits.frame.index, structure.names, drawn)


def _require_support(species: int, factors: int, spatial: str, noun: str = "species") -> None:
    if spatial != "none" and not factors:
        raise InputError(
            f"spatial={spatial!r} makes the factors spatial, and there are none. Set `factors`, such as 3."
        )
    if factors > (most := terms.most_factors(species)):
        raise InputError(
            f"{species} {noun} can support at most {counted(most, 'factor')}, not {factors}: more would have more "
            "loadings than there are correlations. Lower `factors`, or add species."
        )


def _pooled(left_out: tuple[LeftOut, ...]) -> list[LeftOut]:
    """With one line for the species' missing results, if there would be many."""
    missing = [each for each in left_out if each.noun == "result"]
    if len(missing) <= 5:
        return list(left_out)
    whole = LeftOut(
        sum(each.count for each in missing),
        "result",
        f"missing for {len(missing)} species, on visits that count for others",
    )
    return [*(each for each in left_out if each not in missing), whole]
