"""`Occupancy` as the user meets it: checked formulas in, a sampler's arrays out."""

import secrets
from dataclasses import replace
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field

from jaxocc.engine.variables import Variables
from jaxocc.errors import InputError, checked, counted, listing
from jaxocc.fitting.model import Model
from jaxocc.fitting.sampling import Sampling
from jaxocc.formulas.written import FullFormula
from jaxocc.likelihoods.abundance import Abundance
from jaxocc.likelihoods.two_state import TwoState
from jaxocc.occupancy import cautions
from jaxocc.occupancy.analysis import TermsAnalysis
from jaxocc.occupancy.experiment import TermsExperiment
from jaxocc.occupancy.fit import OccupancyFit
from jaxocc.occupancy.sampler import padding, parameters, program, sweep
from jaxocc.occupancy.sampler.laplace import limits
from jaxocc.occupancy.sampler.laplace import sweep as laplace
from jaxocc.occupancy.sampler.lattice import sweep as lattice
from jaxocc.occupancy.sampler.shards import SitePartition
from jaxocc.occupancy.simulate import simulated_results
from jaxocc.occupancy.specification import BySource, Specification, require_repeats
from jaxocc.occupancy.structure import Structure, choose_blocks
from jaxocc.occupancy.terms import build, identification
from jaxocc.occupancy.terms.priors import Priors
from jaxocc.occupancy.terms.setting import Context
from jaxocc.occupancy.terms.term import FUNCTIONS
from jaxocc.results.density import exposed, require_float64
from jaxocc.results.description import Description
from jaxocc.surveys.surveys import Surveys

_BRIEF_BYTES = 300_000  # that a sweep passes over: those of 3,000 visits


class Occupancy(Model[OccupancyFit]):
    """One species' occupancy and detection, each with the terms that its formula states, and no others.

    Beside plain terms such as `elev + C(forest)`, any formula may have:

    - `(1 | a)`, `(1 | a:b)`, `(1 | a/b)` and `(1 + x || a)`: random intercepts, and independent random slopes.
    - `s(x)`: a penalised smooth, with the options `k`, `cyclic` and `period`.
    - `rw(season)`, `ar1(season)` and `gp(season)`: a process over time.
    - `gp(x, y)`: a spatial field, with the options `method`, `kernel`, `grid_step`, `neighbors` and `weights`.
    - `gp(x, y, season)`: a field that changes over the seasons.

    Each function takes `by`. A number multiplies the term, and a factor gives each of its levels one.

    Args:
        surveys: the data.
        species: the column of results, or a species named in the records.
        occupancy, detection: formulas on the logit scale.
        colonization, extinction: formulas for the chance that an empty site is occupied in the next season, and that
            an occupied one is empty. Either implies the other. `occupancy` is then that of the first season, and a
            season's covariates govern the step that leaves it.
        false_positive: a formula for the chance that a visit to an empty site reports the species.
        certain: a 0/1 column of the visits, with 1 where a false detection cannot happen, whatever the visit found.
        source: a column that says which survey each visit is from. Each has its own detection and false positives, so
            those two may be dicts of formulas. A source that `false_positive` leaves out has none.
        abundance: in place of `occupancy`, a formula for the log of the mean number of individuals at a site.
            `detection` is then that of one individual.
        priors: NumPyro distributions, or text such as "Normal(0, 10)", by a parameter's name. Printing the model shows
            them. For coefficients, such as `occupancy_coef`, "Horseshoe" selects among many covariates.
    """

    _kind, _title, _fit_class = "occupancy", "Occupancy", OccupancyFit

    @checked
    def __init__(
        self,
        surveys: Surveys,
        species: str | list[str] | None = None,
        occupancy: str = "1",
        detection: BySource = "1",
        *,
        colonization: str | None = None,
        extinction: str | None = None,
        false_positive: BySource | None = None,
        certain: str | None = None,
        source: str | None = None,
        abundance: str | None = None,
        priors: dict[str, Any] | None = None,
    ) -> None:
        name = self._one_species(species, surveys)
        given = Specification(
            occupancy, detection, colonization, extinction, abundance, false_positive, certain, source
        )
        formulas, sampled = given.select(surveys, name)
        require_repeats(sampled, [part.role for part in formulas], priors or ())
        context = Context(surveys, sampled, Priors(priors), self._stored, self._note)
        parts = {part: build.build_terms(part, formula, context) for part, formula in formulas.items()}
        for each in parts.values():
            identification.require_identified(each)
            for note in identification.advice(each):
                self._note(note)
        choose_blocks([term for each in parts.values() for term in each])
        self._adopt(Structure(name, context, parts), given.arguments)

    @staticmethod
    def _formula_variables(text: str, role: str) -> list[str]:
        return build.variables(FullFormula(text, role, FUNCTIONS))

    def _one_species(self, species: str | list[str] | None, surveys: Surveys) -> str:
        names = [species] if isinstance(species, str) else species
        if not names:
            raise InputError(f"Name one species in `species`. Candidates: {listing(surveys._possible_species(), 30)}.")
        if len(names) > 1:
            model = type(self).__name__
            raise InputError(
                f"{model} takes one species at a time, not {len(names)}. Fit each in turn, or use MultiOcc."
            )
        return names[0]

    def _adopt(self, structure: Structure, arguments: dict[str, Any]) -> None:
        self._structure, self._source, context = structure, structure.surveys, structure.context
        self._arguments = {"species": structure.species, **arguments, "priors": context.priors.as_text()}
        self._on_lattice = bool(self._stored.get("sums_out_sites", lattice.suits(structure.data)))
        self._stored = {"sums_out_sites": np.array(self._on_lattice)} | context.to_store
        for note in cautions.notes(structure):
            self._note(note)

    def _note(self, message: str) -> None:
        if message not in self._notes:  # two fields may have the same to say
            super()._note(message)

    def _variables(self) -> Variables:
        return self._structure.variables

    def _sampling(self, accelerate: bool = True) -> Sampling:
        if not accelerate:
            raise InputError(
                "accelerate=False runs a paper's own sweep, and Occupancy has none. Leave it out; or to check the "
                'posterior by another method, use method="nuts".'
            )
        data, on_lattice = self._structure.data, self._on_lattice
        working_bytes = self._structure.working_bytes + (lattice.working_bytes(data) if on_lattice else 0)
        return Sampling(
            lattice.SAMPLER if on_lattice else sweep.SAMPLER,
            data,
            lattice.WARMUP if on_lattice else sweep.usual_warmup(data),
            working_bytes,
            partition=SitePartition,
            program=program.PROGRAM,
            pad=padding.padded,
            brief=100 * len(data.likelihood.seen) + working_bytes < _BRIEF_BYTES and not self._structure.space,
        )

    def _laplace(self) -> Sampling:
        limits.require_suited(self._structure.data)
        exact = self._sampling()
        working_bytes = self._structure.working_bytes + limits.working_bytes(exact.data)
        brief, draws = limits.is_brief(exact.data), limits.usual_draws(exact.data)
        return replace(
            exact, sampler=laplace.SAMPLER, working_bytes=working_bytes, brief=brief, approximate_draws=draws
        )

    def _terms_described(self) -> list[tuple[str, str]]:
        rows = []
        structure, likelihood = self._structure, self._structure.data.likelihood
        for part, (fixed, *terms) in structure.parts.items():
            (view,) = (view for view in self._analysis().views(part.role) if view.source == part.source)
            link = "(log)" if part.role == "abundance" else "(logit)"
            rows.append((view.title(part.role), " ".join([*fixed.setting.formula.text.split(), link])))
            rows += [("Term", f"{term.label}: {term.description}") for term in terms]
        if isinstance(likelihood, TwoState) and likelihood.fallible is not None:
            share = f"{likelihood.fallible.sum():,} of the {counted(len(likelihood.fallible), 'visit')}"
            rows.append(("Can be false", f"a detection on {share}"))
        if isinstance(likelihood, Abundance):
            rows.append(("Sum", f"{likelihood.terms} terms, in a window that follows each site's abundance"))
        return rows

    def _description(self) -> Description:
        structure, results, (seasons, sites) = (
            self._structure,
            self._structure.data.likelihood,
            self._structure.data.shape,
        )
        data = (
            f"{counted(len(results.seen), 'visit')} to {counted(sites, 'site')} in {counted(seasons, 'season')}; "
            f"{counted(int(results.seen.sum()), 'detection')}, in {results.found.sum():,} of the "
            f"{counted(len(results.found), 'site-season')} visited"
        )
        priors = [("Prior", text) for text in structure.context.priors.used.values()]
        if "false_positive" in structure.by_role:
            priors.append(("Prior", "all truncated so that a true detection is on average likelier than a false one"))
        rows = [("Species", structure.species), ("Data", data), *self._terms_described(), *priors]
        return Description(self._title, rows, structure.chosen.left_out, self._notes)

    def _experiment(self) -> TermsExperiment:
        structure = self._structure
        return TermsExperiment(structure.variables, structure.data, structure.required, structure.chosen)

    def _analysis(self) -> TermsAnalysis:
        return TermsAnalysis(self._structure)

    def numpyro_model(self) -> dict[str, Any]:
        """This model in NumPyro, with occupancy marginalised: give it to NUTS or SVI, or call it inside your own.

        It needs float64. It returns the parameters, by their names and on their scale in `fit.posterior`.
        """
        require_float64("`numpyro_model`")
        data = jax.device_put(self._structure.data)
        point = program.model(data)
        return exposed(parameters.record(point, data) | parameters.snapshot(point, data), program.sites(point, data))

    @checked
    def simulate(self, params: Any, seed: Annotated[int, Field(ge=0, lt=2**63)] | None = None) -> Surveys:
        """The same surveys, with new results wherever this model uses one.

        Args:
            params: the coefficients, sds, lengths and correlations, by their names in `fit.posterior`: a dict, or one
                draw such as `fit.posterior.isel(chain=0, draw=0)`. Other effects are drawn afresh, unless given too.
        """
        values, seed = self._structure.truth(params), secrets.randbits(31) if seed is None else seed
        return self._simulated(simulated_results(self._structure, values, seed))

    def _simulated(self, seen: np.ndarray) -> Surveys:
        structure = self._structure
        return structure.surveys._with_results(structure.chosen.visits.frame.index, [structure.species], seen[:, None])
