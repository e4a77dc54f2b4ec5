"""Methods other than Gibbs. Each is a `Sampler` for the one loop, and so gives the same `Fit`.

The Laplace approximation needs a model's structure, so the model supplies it. The rest need only its NumPyro program.
"""

from functools import cache
from importlib import import_module

from jaxocc.engine.methods.program import Program
from jaxocc.engine.sampler import Sampler
from jaxocc.errors import InputError

APPROXIMATE = ("laplace", "vi", "map")
WARMUP = {"nuts": 500, "laplace": 60, "vi": 400, "map": 2000}
SEARCHING = ("laplace",)  # whose warm-up ends when it settles, so that the time left is unknown
APPROXIMATE_DRAWS = 1000
_MODULES = {"nuts": "nuts", "vi": "variational", "map": "mode"}
_APPROXIMATIONS = {
    "laplace": "These are draws from a Laplace approximation, not from the posterior.",
    "vi": "These are draws from a normal distribution fitted by variational inference, not from the posterior. "
    "Intervals tend to be too narrow, above all for sds and correlations.",
    "map": "This is the joint mode of the parameters and the random effects, with no uncertainty. Its sds and "
    "correlations can be far from the posterior's, and can pull the coefficients with them.",
}


@cache
def sampler_for(method: str, program: Program) -> Sampler:
    from jaxocc.engine.methods.target import Target

    return import_module(f"{__name__}.{_MODULES[method]}").sampler(Target(program))


def lengths(method: str, chains: int | None, draws: int | None, usual: int) -> tuple[int | None, int | None]:
    """The chains and draws to use, where the method decides them. `usual` is an approximation's draws."""
    if method != "map":
        return chains, draws or (usual if method in APPROXIMATE else None)
    if (chains or 1, draws or 1) != (1, 1):
        raise InputError('method="map" finds one point. Leave `chains` and `draws` out.')
    return 1, 1


def verdict(method: str, settled: bool, out_of_time: bool, error: str) -> str:
    cure = "`max_minutes`" if out_of_time else "`warmup`, which counts its steps"
    unsettled = "" if settled else f" The optimiser did NOT settle: raise {cure}."
    said = f"{_APPROXIMATIONS[method]} {error}".strip()
    return f'APPROXIMATE. {said}{unsettled} For the posterior, fit with method="gibbs".'
