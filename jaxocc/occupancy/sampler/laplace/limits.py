"""How large a model the approximation takes, and what it costs."""

from jaxocc.engine.methods import APPROXIMATE_DRAWS
from jaxocc.errors import InputError
from jaxocc.latent.fixed import Horseshoe
from jaxocc.occupancy.sampler.data import Data
from jaxocc.occupancy.sampler.laplace.expansion import projects_quickly
from jaxocc.occupancy.sampler.laplace.latent import Latent

MOST_VALUES, _MOST_LOADINGS = 2500, 5 * 10**7
_MANY_VISITS = 100_000
_BRIEF_VISITS, _QUICK_FACTOR, _FEWEST_SCALES = 20_000, 3 * 10**7, 100


def _loadings(latent: Latent) -> int:
    layers = 0 if projects_quickly(latent) else latent.all_layers
    return layers * latent.data.shape[1] * (latent.size - latent.plain_size)


def require_suited(data: Data) -> None:
    latent, instead = Latent(data), 'leave out method="laplace".'
    if any(isinstance(term, Horseshoe) for term in data.terms.values()):
        raise InputError(f"A horseshoe's posterior is far from normal. Use another prior, or {instead}")
    if latent.size > MOST_VALUES or _loadings(latent) > _MOST_LOADINGS:
        largest = max((*latent.plain, *latent.fields), key=lambda term: sum(term.parts.values()))
        raise InputError(
            f"This model's {latent.size:,} effects at {data.shape[1]:,} sites are too many for one normal "
            f"distribution, which would be slower than sampling. {sum(largest.parts.values()):,} of them are "
            f"{largest.naming.values}. Use fewer levels, or a field by 'asor' with a larger `grid_step`; or {instead}"
        )


def working_bytes(data: Data) -> int:
    """For the derivatives over the grids, the information at each site, and the dense matrices."""
    latent, rows = Latent(data), len(data.unit_site) + len(data.likelihood.seen)
    by_site = latent.all_layers * data.shape[1] * latent.plain_size
    return (100, 400, 2000)[len(latent.integrated)] * rows + 24 * (by_site + _loadings(latent)) + 80 * latent.size**2


def _factor_work(latent: Latent) -> int:
    """About the operations that the normal takes at new scales."""
    return latent.size**3 + 3 * latent.size * _loadings(latent)


def is_brief(data: Data) -> bool:
    return len(data.likelihood.seen) <= _BRIEF_VISITS and _factor_work(Latent(data)) < _QUICK_FACTOR


def usual_draws(data: Data) -> int:
    """Each passes over the data. The fewer are as precise as an exact fit's usual effective sample."""
    return 400 if len(data.likelihood.seen) > _MANY_VISITS else APPROXIMATE_DRAWS


def draws_sharing_scales(latent: Latent) -> int:
    return min(1 + _factor_work(latent) // _QUICK_FACTOR, usual_draws(latent.data) // _FEWEST_SCALES)
