"""Both whole sweeps against the joint distribution of parameters and data."""

from dataclasses import replace
from itertools import product

import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from jaxocc.engine.runtime import precision
from jaxocc.multiocc.arrays import Params, convert
from jaxocc.multiocc.sampler import fast, sweep
from jaxocc.multiocc.sampler.transport import Surrogate, Transport, expand_likelihood
from jaxocc.sampling.adaptation import StepSize
from tests.monte_carlo import geweke, z_limit
from tests.multiocc.community import community, model

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
CASES = {
    "conjugate": {"priors": {"occupancy_coef": "Normal(0.2, 0.6)", "detection_coef": "Normal(-0.1, 0.4)"}},
    "other priors and formulas": {
        "occupancy": {"wren": "wet", "robin": "0 + wet"},
        "priors": {
            "occupancy_coef": "StudentT(6, 0.2, 0.5)",
            "detection_coef": "Laplace(0, 0.3)",
            "season_corr": "Beta(3, 2)",
        },
    },
}


def scores(sampler, case):
    options = CASES[case] | {"priors": CASES[case]["priors"] | {"species_cov": "InverseWishart(7, [[12, 6], [6, 8]])"}}
    data = model(community(sites=10, seed=3), threshold=None, neighbors=3, q=2, **options)._data
    assert len(data.visits) == 2
    with precision():
        blank = sampler.init(jr.key(0), data, {})
        if isinstance(blank, fast.State):
            surrogate = Surrogate.of(expand_likelihood(blank.params, data))
            blank = blank._replace(
                adaptation=blank.adaptation._replace(step_size=StepSize.start(0.4), surrogate=surrogate)
            )

    def from_prior(key):
        keys = jr.split(key, 7)
        coefficients = [
            jnp.where(
                terms.used,
                convert(np.linalg.pinv(terms.to_user), terms.prior.distribution().sample(one, (2, 2))),
                jr.normal(other, (2, 2)),
            )
            for terms, one, other in zip((data.occupancy, data.detection), keys[:2], keys[2:4], strict=True)
        ]
        normals = jr.multivariate_normal(keys[4], jnp.zeros(2), np.linalg.inv(data.cov_prior.params[1]), (7,))
        cov, corr = jnp.linalg.inv(normals.T @ normals), data.corr_prior.distribution().sample(keys[5], (2,))
        basis = (
            jnp.linalg.cholesky(cov) @ jr.normal(keys[6], (3, 2, 2)) @ np.linalg.inv(np.linalg.cholesky(data.precision))
        )
        for season in (1, 2):
            basis = basis.at[season].add(corr[:, None] * basis[season - 1])
        return blank._replace(params=Params(*coefficients, basis, cov, corr))

    def observe(key, state):
        params, keys = state.params, jr.split(key, 3)
        probit = (
            convert(data.occupancy.to_columns, params.occupancy) @ data.columns[:, :2]
            + params.basis @ data.columns[:, 2:]
        )
        present = (probit + jr.normal(keys[0], probit.shape) > 0).swapaxes(0, 1).reshape(2, -1)
        detected, groups = jnp.zeros(present.shape, bool), []
        for visits, key in zip(data.visits, keys[1:], strict=True):
            unit = np.arange(present.shape[1]) if visits.unit is None else visits.unit
            unit = np.broadcast_to(unit.reshape(visits.sign.shape[2:]), visits.sign.shape[1:])
            noticed = jnp.tensordot(params.detection, visits.design, 1) + jr.normal(key, visits.sign.shape) > 0
            found = noticed & present[:, unit] & (visits.sign != 0)
            detected = detected.at[:, unit].max(found)
            groups.append(visits._replace(sign=jnp.where(found, 1, -np.abs(visits.sign))))
        return state, data._replace(visits=tuple(groups), detected=detected.reshape(2, 3, -1).swapaxes(0, 1))

    def measure(state, now):
        params, values = state.params, sweep.record(state, now)
        field = jnp.arcsinh(params.basis)
        firsts = [
            values["occupancy_coef"].ravel()[np.array([0, 1, 3])],
            values["detection_coef"].ravel(),
            field.ravel(),
            params.corr,
        ]
        firsts = jnp.concatenate([*firsts, jnp.log(jnp.diag(params.cov)), values["species_corr"][0, 1:]])
        probit = params.basis @ now.columns[:, 2:]
        products = [
            (field[1:] * field[:-1]).mean(axis=(0, 2)) * params.corr,
            (field[:, 0] * field[:, 1]).mean()[None] * values["species_corr"][0, 1],
            (jnp.tanh(probit) * now.detected).mean(axis=(0, 2)),
            params.occupancy[:, 0] * now.detected.mean(axis=(0, 2)),
            params.occupancy[:, 0] * params.detection[:, 0],
        ]
        return jnp.concatenate([firsts, firsts**2, *products])

    return geweke(from_prior, observe, sampler.sweep, measure, chains=1500, steps=30, batch=100)


@pytest.mark.parametrize(("accelerate", "case"), list(product([True, False], CASES)))
@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution(accelerate, case):
    z = scores(fast.FAST if accelerate else sweep.PLAIN, case)
    assert np.abs(z).max() < z_limit(len(z)), z.round(1)


@pytest.mark.slow
def test_a_plain_sweep_that_reuses_stale_latent_normals_is_caught():
    blocks = list(sweep.PLAIN.blocks)
    blocks[2], blocks[3] = blocks[3], blocks[2]
    z = scores(replace(sweep.PLAIN, blocks=tuple(blocks)), "conjugate")
    assert np.abs(z).max() > 2 * z_limit(len(z))


@pytest.mark.slow
def test_a_fast_sweep_with_a_slightly_wrong_jacobian_is_caught(monkeypatch):
    monkeypatch.setattr(Transport, "log_jacobian", property(lambda self: 0.8 * jnp.log(self.shock_sd).sum()))
    z = scores(fast.FAST, "conjugate")
    assert np.abs(z).max() > 2 * z_limit(len(z))
