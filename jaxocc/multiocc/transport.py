"""A change of variables under which gamma is nearly white noise, whatever Sigma and rho are.

Where the data say little, gamma follows Sigma, and a sampler needs the non-centred form. Where they say much, it needs
the centred one. Most data sets are some of each. So the likelihood is approximated by an independent normal for each
coefficient, and noise is pushed through the Kalman smoother that this implies. With no information that is exactly the
non-centred form, and with a great deal it is the centred one.

The map is invertible and its Jacobian exact. A poor approximation costs speed, and never changes the posterior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jaxocc.multiocc import density
from jaxocc.multiocc.arrays import Data, Params
from jaxocc.sampling.probit import PEAK, log_cdf

Field = Float[Array, "season species basis"]


class Evidence(NamedTuple):
    """The likelihood of gamma along `data.axes`, as exp(shift * gamma - precision * gamma^2 / 2)."""

    precision: Field
    shift: Field


def measure_evidence(params: Params, data: Data) -> Evidence:
    """From the score and the Fisher information of "detected at least once", at `params`."""
    probit = density.occupancy_probit(params.occupancy, params.basis, data)
    all_missed = data._replace(visits=tuple(each._replace(sign=-jnp.abs(each.sign)) for each in data.visits))
    slope = density.mixture(probit, density.log_if_present(params.detection, data), data.detected)[1]
    missed = density.log_if_present(params.detection, all_missed)
    # The information of a yes-or-no outcome is the product of its two log slopes.
    if_found = PEAK * jnp.exp(-probit * probit / 2 - log_cdf(probit))
    weight = -if_found * density.mixture(probit, missed, jnp.zeros_like(data.detected))[1]
    vectors = jnp.einsum("kj,tkn->tjn", data.axes.astype(probit.dtype), data.columns[:, params.occupancy.shape[1] :])

    def project(values: Array, onto: Array) -> Array:
        return jnp.einsum("stn,tkn->tsk", values.reshape(len(values), len(onto), -1), onto).astype(float)

    precision = jnp.maximum(project(weight, vectors**2), 0)
    return Evidence(precision, precision * (params.basis @ data.axes) + project(slope, vectors))


class Transport(NamedTuple):
    """gamma[t] = memory[t] * gamma[t - 1] + drift[t] + shock[t], where the shocks mix the species' noise."""

    memory: Field
    drift: Field
    spread: Field  # scales the noise
    borrow: Field  # how much of the other species' scaled noise a species takes on
    cov_root: Float[Array, "species species"]
    axes: Float[Array, "basis basis"]

    @classmethod
    def of(cls, cov_root: Array, corr: Array, evidence: Evidence, data: Data) -> "Transport":
        unit = 1 / jnp.einsum("jk,tjl,lk->tk", data.axes, data.precision, data.axes)[:, None]
        variance, rho = (cov_root**2).sum(axis=1)[:, None] * unit, corr[:, None]

        def backward(later: Evidence, season: tuple[Evidence, Array]) -> tuple[Evidence, Evidence]:
            own, variance = season
            total = Evidence(own.precision + later.precision, own.shift + later.shift)
            passed = rho / (1 + variance * total.precision)
            return Evidence(rho * passed * total.precision, passed * total.shift), total

        nothing = jnp.zeros_like(variance[0])
        ahead = lax.scan(backward, Evidence(nothing, nothing), (evidence, variance), reverse=True)[1]
        kept = 1 / (1 + variance * ahead.precision)
        borrow = 1 / (1 + jnp.diag(cov_root)[:, None] ** 2 * unit * ahead.precision)
        return cls(kept * rho, kept * variance * ahead.shift, jnp.sqrt(borrow * unit), borrow, cov_root, data.axes)

    def to_basis(self, noise: Field) -> Field:
        scaled = self.spread * noise
        shock = self.borrow * (jnp.tril(self.cov_root, -1) @ scaled) + jnp.diag(self.cov_root)[:, None] * scaled

        def forward(before: Array, season: tuple[Array, Array]) -> tuple[Array, Array]:
            now = season[0] * before + season[1]
            return now, now

        return lax.scan(forward, jnp.zeros_like(shock[0]), (self.memory, self.drift + shock))[1] @ self.axes.T

    def to_noise(self, basis: Field) -> Field:
        basis = basis @ self.axes
        shock = basis - self.memory * density.lagged(basis) - self.drift
        mixing = self.borrow.mT[..., None] * jnp.tril(self.cov_root, -1) + jnp.diag(jnp.diag(self.cov_root))
        return solve_triangular(mixing, shock.mT[..., None], lower=True)[..., 0].mT / self.spread

    @property
    def log_jacobian(self) -> Array:
        return jnp.log(self.spread * jnp.diag(self.cov_root)[:, None]).sum()
