"""Each likelihood against a list of every state."""

import itertools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

from jaxocc.likelihoods.abundance import Abundance, terms_needed
from jaxocc.likelihoods.dynamic import Dynamic
from jaxocc.likelihoods.static import Static
from jaxocc.likelihoods.unlinked import Unlinked
from models.occupancy import likelihoods as oracle
from tests.monte_carlo import z_limit

pytestmark = pytest.mark.usefixtures("x64", "quick_compiles")
KINDS = ["static", "false positives", "abundance", "dynamic", "dynamic with false positives"]


class Tiny:
    """Nobody visits season 2, or the last site."""

    def __init__(self, kind, sites=4, count=26, spread=1.2, seed=0):
        rng, self.kind, self.shape = np.random.default_rng(seed), kind, (4, sites)
        cell = np.sort(rng.integers(sites - 1, size=count) * 4 + rng.choice([0, 1, 3], count))
        units, unit = np.unique(cell, return_inverse=True)
        self.cells, seen = np.divmod(units, 4)[::-1], rng.random(count) < 0.35
        fallible = rng.random(count) < 0.7 * ("false" in kind)
        self.visits = oracle.Visits(*np.divmod(cell, 4), seen, None, 0.0, fallible)
        shapes = {"abundance" if kind == "abundance" else "occupancy": len(units), "detection": count}
        shapes |= {"false_positive": count} if "false" in kind else {}
        given = {"found": np.bincount(unit, seen) > 0, "seen": seen, "visit_unit": unit}
        given |= {"doubted": fallible[None]} if "false" in kind else {}
        if "dynamic" in kind:
            shapes |= {"occupancy": sites, "colonization": (3, sites), "extinction": (1, sites)}
            cell_unit = np.full(self.shape, len(units))
            cell_unit[self.cells] = np.arange(len(units))
            self.likelihood = Dynamic(**given, cell_unit=cell_unit, unit_cell=self.cells[0] * sites + self.cells[1])
        elif kind == "abundance":
            self.likelihood = Abundance(**given, terms=terms_needed(count)).with_detections()
        else:
            self.likelihood = (Static if kind == "static" else Unlinked)(**given)
        self.likelihood = jax.device_put(self.likelihood)
        self.predictors = {role: jnp.asarray(rng.normal(0, spread, shape)) for role, shape in shapes.items()}

    def by_oracle(self, prefix, predictors):
        visits = self.visits._replace(
            detection=predictors["detection"], false_positive=predictors.get("false_positive", 0.0)
        )
        if "dynamic" in self.kind:
            steps = (jnp.broadcast_to(predictors[role], (3, self.shape[1])) for role in ("colonization", "extinction"))
            return getattr(oracle, f"{prefix}dynamic")(predictors["occupancy"], *steps, visits)
        name, role = ("royle_nichols", "abundance") if self.kind == "abundance" else ("static", "occupancy")
        return getattr(oracle, prefix + name)(jnp.zeros(self.shape).at[self.cells].set(predictors[role]), visits)

    def enumerated(self):
        to_numpy = jax.tree.map(np.asarray, self.predictors)
        return self.by_oracle("enumerate_", to_numpy)


@pytest.mark.parametrize("kind", KINDS)
def test_the_density_its_gradient_and_the_states_given_the_results(kind):
    tiny = Tiny(kind)
    exact, likelihood, predictors = tiny.enumerated(), tiny.likelihood, tiny.predictors
    value, gradient = jax.jit(jax.value_and_grad(likelihood.log_density))(predictors)
    np.testing.assert_allclose(value, exact.log_likelihood.sum(), atol=1e-8)
    np.testing.assert_allclose(jax.jit(lambda p: likelihood.gradient_and_value(p)[1]())(predictors), value, atol=1e-9)
    expected = jax.jit(jax.grad(lambda each: tiny.by_oracle("", each).sum()))(predictors)
    for role in predictors:
        np.testing.assert_allclose(gradient[role], expected[role], atol=1e-7, err_msg=role)
    np.testing.assert_allclose(jax.jit(likelihood.presence)(predictors), exact.occupied[tiny.cells], atol=1e-9)


def test_a_step_given_the_other_predictors_has_the_same_changes_and_gradient():
    tiny = Tiny("dynamic with false positives")
    given, first = tiny.likelihood.conditional("colonization", tiny.predictors), tiny.predictors["colonization"]
    whole = jax.jit(jax.value_and_grad(lambda x: tiny.likelihood.log_density(tiny.predictors | {"colonization": x})))
    ours = jax.jit(jax.value_and_grad(given))
    np.testing.assert_allclose(ours(first + 1)[0] - ours(first)[0], whole(first + 1)[0] - whole(first)[0])
    np.testing.assert_allclose(ours(first)[1], whole(first)[1])


@pytest.mark.parametrize("kind", KINDS[3:])
def test_paths_drawn_given_the_results_have_their_exact_margins_and_moves(kind):
    tiny, count = Tiny(kind), 4000
    draw = jax.vmap(lambda key: tiny.likelihood.given_results(key, tiny.predictors, None, None))
    (chance, *_), paths = map(np.asarray, jax.jit(draw)(jr.split(jr.key(0), count)))
    exact = tiny.enumerated().occupied
    np.testing.assert_allclose(chance, exact, atol=1e-9)
    sure = exact > 1 - 1e-12
    assert sure.any() and (chance[sure] == 1).all() and paths[:, sure].all()
    # The gradient in colonisation is the expected number of gains, less that which the empty sites would give
    gain = jax.nn.sigmoid(tiny.predictors["colonization"])
    gains = jax.jit(tiny.likelihood.gradient)(tiny.predictors)["colonization"] + gain * (1 - exact[:-1])
    found = np.r_[paths.mean(axis=0).ravel(), (~paths[:, :-1] & paths[:, 1:]).mean(axis=0).ravel()]
    wanted = np.clip(np.r_[exact.ravel(), gains.ravel()], 0, 1)
    assert (np.abs(found - wanted) <= z_limit(len(found)) * np.sqrt(wanted * (1 - wanted) / count) + 1e-3).all()


@pytest.mark.parametrize("kind", KINDS[1:])
def test_simulated_results_come_as_often_as_their_likelihood_says(kind):
    tiny, count = Tiny(kind, sites=2, count=5, spread=0.6), 20_000
    outcomes = np.array(list(itertools.product([False, True], repeat=5)))
    logs = jax.jit(jax.vmap(lambda seen: tiny.likelihood.with_results(seen).log_density(tiny.predictors)))(outcomes)
    np.testing.assert_allclose(np.exp(logs).sum(), 1)
    drawn = jax.jit(jax.vmap(lambda key: tiny.likelihood.simulate(key, tiny.predictors).seen))(
        jr.split(jr.key(0), count)
    )
    counts = np.bincount(np.asarray(drawn) @ 2 ** np.arange(4, -1, -1), minlength=32)
    assert stats.chisquare(counts, count * np.exp(logs)).pvalue > 0.001


@pytest.mark.parametrize("kind", KINDS[1:2] + KINDS[3:])
def test_float32_keeps_its_digits_at_large_logits(kind):
    tiny = Tiny(kind, spread=10)
    single = jax.tree.map(lambda each: each.astype(jnp.float32), tiny.predictors)
    value, gradient = jax.jit(jax.value_and_grad(tiny.likelihood.log_density))(single)
    exact, expected = jax.jit(jax.value_and_grad(lambda each: tiny.by_oracle("", each).sum()))(tiny.predictors)
    np.testing.assert_allclose(value, exact, atol=1e-3)
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-4), gradient, expected)


@pytest.mark.parametrize("visits", [3, 60])
def test_the_sum_over_abundance_needs_no_bound(visits):
    """From one individual in a thousand sites to thousands in each, with any share of detections."""
    cases = list(itertools.product([0.001, 0.5, 14, 16, 60, 3000], [1e-4, 0.01, 0.3, 0.95], [1, visits // 2, visits]))
    mean, r, detections = np.array(cases).T
    seen, unit = (np.arange(visits) < detections[:, None]).ravel(), np.repeat(np.arange(len(cases)), visits)
    number = np.arange(1, 4001)[:, None]
    logs = stats.poisson.logpmf(number, mean) + (visits - detections) * number * np.log1p(-r)
    exact = np.logaddexp.reduce(logs + detections * np.log(-np.expm1(number * np.log1p(-r))), axis=0)

    def one(seen, mean, r):
        likelihood = Abundance(found=np.ones(1, bool), seen=seen, visit_unit=unit[:visits], terms=terms_needed(visits))
        return likelihood.value({"abundance": jnp.log(mean)[None], "detection": jnp.full(visits, jnp.log(r / (1 - r)))})

    np.testing.assert_allclose(jax.jit(jax.vmap(one))(seen.reshape(-1, visits), mean, r), exact, rtol=0, atol=1e-6)
