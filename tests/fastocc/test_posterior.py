"""The posterior against NUTS on the reference model, and each approximation against the exact process."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pytest

from models.fastocc import reference
from tests.fastocc import scheme
from tests.monte_carlo import assert_same_posterior

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:NOT converged"),
    pytest.mark.usefixtures("quick_compiles"),
]
TABLE = scheme.visits()


@cache
def fitted(method, whole=False, accelerate=True):
    options = scheme.GROUPED if whole else scheme.BARE
    model = scheme.build(TABLE, method, priors=scheme.priors(method, whole), **options)
    return model.fit(
        seed=1, chains=1, draws=1500, thin=(3 if whole else 1) if accelerate else 30, accelerate=accelerate
    )


def joined(draws, names):
    return np.concatenate(
        [np.reshape(np.asarray(draws[name]), (*draws[name].shape[:2], -1)) for name in names], axis=-1
    )


@pytest.mark.parametrize("method", scheme.METHODS)
def test_the_posterior_is_the_references(method):
    whole = method == "asor"
    fit = fitted(method, whole)
    arrays = scheme.reference_arrays(TABLE, fit.model, method, whole)
    expected = reference.nuts(arrays, scheme.priors(method, whole), seed=1, warmup=300, draws=1500)
    names = list(fit.posterior.data_vars)
    assert_same_posterior(joined(fit.posterior, names), joined(expected, names))


def test_summing_out_the_sites_gives_the_references_posterior_where_their_sd_is_large():
    table = scheme.visits(60, 300)
    table["moth"] *= table["site"] % 2  # which nothing but the site effects can explain
    priors = scheme.priors("asor", False) | {"site_sd": dist.LogNormal(1, 0.5)}
    fit = scheme.build(table, "asor", summed=True, priors=priors, **scheme.BARE).fit(seed=1, chains=2, draws=2000)
    arrays = scheme.reference_arrays(table, fit.model, "asor", False)
    expected, names = reference.nuts(arrays, priors, seed=1, warmup=300, draws=2000), list(fit.posterior.data_vars)
    assert fit.posterior["site_sd"].median() > 2
    assert_same_posterior(joined(fit.posterior, names), joined(expected, names))


def test_the_papers_sweep_reaches_the_same_posterior():
    fast, plain = (fitted("closest", accelerate=accelerate).posterior for accelerate in (True, False))
    assert_same_posterior(joined(fast, list(fast)), joined(plain, list(fast)))


def test_every_approximation_is_nearer_the_exact_map_than_no_process_is():
    def errors(method):
        maps = [fitted(each).occupancy(2001) for each in (method, "exact")]
        return np.sqrt((((maps[0]["mean"] - maps[1]["mean"]) / maps[1]["sd"]) ** 2).mean())

    found = {method: errors(method) for method in scheme.METHODS}
    print("RMS difference from the exact map, in posterior sds:", found)
    assert all(found[method] < found["none"] for method in scheme.METHODS if method != "none")
    assert max(found["asor"], found["sor"], found["nngp"]) < min(found["closest"], 0.25)
