"""FastOcc: the paper's choice of `Occupancy`'s terms."""

from dataclasses import replace
from typing import Annotated, Any, Literal, NoReturn

from pydantic import Field, PositiveFloat

from jaxocc.errors import InputError, checked
from jaxocc.fastocc import polya_gamma
from jaxocc.fastocc.advice import PaperAnalysis
from jaxocc.fastocc.fit import FastOccFit
from jaxocc.fastocc.terms import PaperPriors, paper_terms
from jaxocc.fitting.model import Model
from jaxocc.fitting.sampling import Sampling
from jaxocc.formulas.formula import Formula
from jaxocc.occupancy.model import Occupancy
from jaxocc.occupancy.structure import Structure
from jaxocc.occupancy.terms.setting import Context, Sampled
from jaxocc.spatial.kernels import Kernel
from jaxocc.spatial.space import Method, Options, Weights
from jaxocc.surveys.selection import select
from jaxocc.surveys.surveys import Surveys

# The paper's covariates, which are the defaults for surveys made from records
RECORDS_OCCUPANCY = "scale(season):scale(x) + scale(season):scale(y)"
RECORDS_EFFORT, RECORDS_DAY = "scale(relative_list_length)", "scale(day) + I(scale(day)**2) + I(scale(day)**3)"


class FastOcc(Occupancy):
    """One species' occupancy over years and space, from many uneven visits (Diana, Dennis, Matechou and Morgan).

    Args:
        surveys: the data.
        species: the column of results, or a species named in the records.
        occupancy, detection: formulas on the logit scale, which may hold random intercepts such as `(1 | observer)`.
            The default is an intercept alone; for surveys made from records, it is the paper's covariates; and
            for camera traps, detection follows `log(effort)`.
        spatial: how the Gaussian process over space (the paper's a) is computed. `asor`, `sor` and `closest` use a
            grid of knots; `nngp` uses each site's neighbours; `exact` suits small data; `none` leaves it out.
        kernel: its correlation function.
        grid_step: the distance between knots, in the unit of x and y. By default it is chosen from the data.
        neighbors: how many knots (`asor`) or sites (`nngp`) inform each site.
        weights: for `asor`: `kriging` on the nearest knots, or the paper's `truncated` weights.
        season_effect: whether there is a Gaussian process over the seasons (b).
        season_kernel: its correlation function.
        site_effect: whether each site has an independent effect (epsilon).
        detection_season_effect: whether each season has its own detection intercept (u).
        priors: NumPyro distributions, or text such as "Normal(0, 10)", by the name of a coefficient vector, an sd or a
            length. Printing the model shows them.
    """

    _kind, _title, _fit_class = "fastocc", "FastOcc", FastOccFit

    @checked
    def __init__(
        self,
        surveys: Surveys,
        species: str | list[str] | None = None,
        occupancy: str | None = None,
        detection: str | None = None,
        *,
        spatial: Literal[Method, "none"] = "asor",
        kernel: Kernel = "squared_exponential",
        grid_step: PositiveFloat | None = None,
        neighbors: Annotated[int, Field(ge=1, le=30)] = 10,
        weights: Weights = "kriging",
        season_effect: bool = True,
        season_kernel: Kernel = "squared_exponential",
        site_effect: bool = True,
        detection_season_effect: bool = True,
        priors: dict[str, Any] | None = None,
    ) -> None:
        name = self._one_species(species, surveys)
        if occupancy is None:
            occupancy = RECORDS_OCCUPANCY if surveys._from_records and len(surveys._seasons) > 1 else "1"
        if detection is None:
            detection = _usual_detection(surveys)
        formulas = Formula(occupancy, "occupancy"), Formula(detection, "detection")
        chosen = select(surveys, [name], *(formula.variables for formula in formulas))
        context, several = (
            Context(surveys, Sampled(chosen), PaperPriors(priors), self._stored, self._note),
            len(chosen.seasons) > 1,
        )
        switches = {
            "season_effect": season_effect and several,
            "site_effect": site_effect,
            "detection_season_effect": detection_season_effect and several,
        }
        space = None if spatial == "none" else Options(spatial, kernel, grid_step, neighbors, weights)
        structure = Structure(name, context, paper_terms(formulas, context, space, season_kernel, switches))
        options: dict[str, Any] = {
            "spatial": spatial,
            "kernel": kernel,
            "grid_step": structure.space.step if structure.space else None,
        }
        options |= {"neighbors": neighbors, "weights": weights, "season_kernel": season_kernel}
        self._adopt(structure, {"occupancy": occupancy, "detection": detection, **options, **switches})

    _formula_variables = staticmethod(Model._formula_variables)

    def _analysis(self) -> PaperAnalysis:
        return PaperAnalysis(self._structure)

    def _sampling(self, accelerate: bool = True) -> Sampling:
        sampling = super()._sampling()
        return (
            sampling
            if accelerate
            else replace(sampling, sampler=polya_gamma.SAMPLER, warmup=5000, partition=_unsharded, pad=None)
        )

    def _terms_described(self) -> list[tuple[str, str]]:
        given = self._arguments
        described = {term.latent.name: term.description for term in self._structure.terms}
        return [
            ("Occupancy", f"{given['occupancy']} (logit){', and an effect of each site' * given['site_effect']}"),
            (
                "Detection",
                f"{given['detection']} (logit){', and an effect of each season' * given['detection_season_effect']}",
            ),
            ("Seasons", described.get("season", "no effect")),
            ("Space", described.get("spatial", "none")),
        ]


def _unsharded(data: Any, count: int) -> NoReturn:
    raise InputError(
        "accelerate=False cannot be sharded: it draws a random number for every visit, in one stream, and is there to "
        "compare with the paper. Leave out `accelerate` or `shards`."
    )


def _usual_detection(surveys: Surveys) -> str:
    if surveys._lists is not None:
        effort = surveys._lists.effort  # set if list length cannot measure it
        return " + ".join(filter(None, (RECORDS_EFFORT if effort is None else effort, RECORDS_DAY)))
    return "log(effort)" if surveys._effort_varies else "1"
