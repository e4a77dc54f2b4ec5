"""Small models share compiled programs, and their padding changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxocc
from jaxocc.occupancy.sampler import padding, parameters
from jaxocc.occupancy.sampler.data import Point
from jaxocc.occupancy.sampler.sweep import scattered_start
from jaxocc.storage.record import Settings
from tests.monte_carlo import assert_same_posterior
from tests.occupancy import cases, kinds

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")
TABLE = cases.visits()
MODELS = {
    "sites": lambda: cases.model(TABLE, "habitat + time + (1 | site) + (1 | zone)", "effort + (1 | season)"),
    "no intercept": lambda: cases.model(TABLE, "0 + time"),
    "heavy": lambda: cases.model(TABLE, "habitat", priors={"occupancy_coef": "StudentT(3, [0, 1], [2, 3])"}),
    "fields": lambda: cases.named("slopes", TABLE),
    "dynamic": lambda: kinds.named("dynamic", kinds.visits()),
    "sources": lambda: kinds.named("sources", kinds.visits()),
}


@pytest.mark.parametrize(("count", "size"), [(1, 128), (128, 128), (129, 192), (192, 192), (193, 256), (267, 384)])
def test_the_sizes_that_stored_chains_have(count, size):
    assert padding._rows_for(count) == size


@jax.jit
def density_and_record(point, data):
    likelihood = data.likelihood.log_density(data.predict(point))
    return likelihood, data.effects_log_prior(point), parameters.record(point, data)


@pytest.mark.parametrize("name", MODELS)
def test_whatever_the_padding_holds_it_adds_only_its_own_prior(name, x64, quick_compiles):
    model = MODELS[name]()
    plain, variables = model._structure.data, model._variables()
    padded = padding.padded(plain)
    wide = jax.jit(scattered_start)(jax.random.key(1), padded, {})
    sizes = {part: size for term in plain.terms.values() for part, size in term.parts.items()}
    effects = {part: each[: sizes[part]] for part, each in wide.effects.items()}
    extra = {part: each[sizes[part] :] for part, each in wide.effects.items() if len(each) > sizes[part]}
    log_sds = {part: wide.scales.get(part, jnp.zeros(1))[0] for part in extra}
    own = sum(-((each / jnp.exp(log_sds[part])) ** 2 / 2 + log_sds[part]).sum() for part, each in extra.items())

    before = density_and_record(Point(effects=effects, scales=wide.scales, caches=wide.caches), plain)
    after = density_and_record(wide, padded)
    assert extra
    np.testing.assert_allclose([after[0], after[1] - own], before[:2], atol=1e-3)
    for key, values in variables.unpadded(after[2]).items():
        np.testing.assert_allclose(values, before[2][key], atol=1e-5, err_msg=key)


def test_another_formula_or_subset_is_not_traced_again():
    def program(model):
        runner = model._runner(Settings())
        leaves, structure = jax.tree.flatten(runner._data())
        return structure, [(np.shape(each), np.result_type(each)) for each in leaves]

    first = program(cases.model(TABLE, "habitat", "effort"))
    assert program(cases.model(TABLE, "1", "effort + day + zone")) == first
    assert program(cases.model(TABLE[TABLE["site"] > 0], "habitat * forest", "1")) == first
    assert program(cases.model(cases.visits(200, 2000), "habitat", "effort")) != first


def test_a_padded_fit_has_the_plain_posterior_and_its_shapes(tmp_path, monkeypatch):
    model = cases.model(TABLE, "habitat + (1 | site)", "effort")
    padded = model.fit(1, chains=1, draws=3000)
    padded.save(tmp_path / "fit.nc")
    longer = jaxocc.load(tmp_path / "fit.nc").extend(draws=64)
    xr.testing.assert_allclose(longer.posterior, model.fit(1, chains=1, draws=3064).posterior)
    assert padded._groups["sampler_state"]["state.effects.site"].size == 128

    older = jaxocc.load(tmp_path / "fit.nc")
    older._groups["sampler_state"] = older._groups["sampler_state"].drop_vars("state.tuning.renewal")
    warmed_again = older.extend(draws=64)
    xr.testing.assert_allclose(warmed_again._groups["running"], longer._groups["running"], atol=0.05)

    monkeypatch.setattr(padding, "MOST_VISITS", 0)
    plain = model.fit(2, chains=1, draws=3000)
    assert plain._groups["sampler_state"]["state.effects.site"].size == 30
    for group in ("posterior", "running", "snapshots"):
        assert padded._groups[group].sizes == plain._groups[group].sizes
    draws = [
        np.dstack([each.to_numpy().reshape(1, 3000, -1) for each in fit.posterior.values()]) for fit in (padded, plain)
    ]
    assert_same_posterior(*draws)
