"""The reference likelihoods against enumeration of the states, and the NumPyro model that joins them to the terms."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit, logit

from models.occupancy import likelihoods, reference
from models.occupancy.likelihoods import Formula, Survey, Visits

pytestmark = pytest.mark.usefixtures("quick_compiles")
SHAPE = SEASONS, SITES = 4, 6
COUNT = 40


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def visits_with(fallible):
    """Nobody visits season 2 or the last site. `fallible` is the share of the visits that are."""
    rng = np.random.default_rng(0)
    where = rng.integers(SITES - 1, size=COUNT), rng.choice([0, 1, 3], COUNT)
    logits = rng.normal([[0.5], [-1.5]], 1, (2, COUNT))
    return Visits(*where, rng.random(COUNT) < 0.3, *logits, rng.random(COUNT) < fallible)


def predictors(*shapes):
    rng = np.random.default_rng(1)
    return [rng.normal(0, 1.2, shape) for shape in shapes]


def with_gradient(likelihood, first, *rest):
    """The pointwise values, and their sum's gradient in the first predictor. That in detection must be finite."""
    *others, visits = rest

    def total(first, detection):
        pointwise = likelihood(first, *others, visits._replace(detection=detection))
        return pointwise.sum(), pointwise

    (gradient, in_detection), pointwise = jax.jit(jax.grad(total, (0, 1), has_aux=True))(first, visits.detection)
    assert np.isfinite(in_detection).all()
    return pointwise, gradient


@pytest.mark.parametrize("fallible", [0, 0.7])
def test_the_static_likelihood_is_the_sum_over_states(fallible):
    arguments = *predictors(SHAPE), visits_with(fallible)
    pointwise, gradient = with_gradient(likelihoods.static, *arguments)
    expected = likelihoods.enumerate_static(*arguments)
    np.testing.assert_allclose(pointwise, expected.log_likelihood, atol=1e-12)
    np.testing.assert_allclose(gradient + expit(arguments[0]), expected.occupied, atol=1e-12)


@pytest.mark.parametrize("fallible", [0, 0.7])
def test_the_forward_algorithm_is_the_sum_over_paths(fallible):
    arguments = *predictors(SITES, *[(SEASONS - 1, SITES)] * 2), visits_with(fallible)
    pointwise, gradient = with_gradient(likelihoods.dynamic, *arguments)
    expected = likelihoods.enumerate_dynamic(*arguments)
    np.testing.assert_allclose(pointwise, expected.log_likelihood, atol=1e-12)
    np.testing.assert_allclose(gradient + expit(arguments[0]), expected.occupied[0], atol=1e-12)
    psi = likelihoods.project(*map(expit, arguments[:3]))
    np.testing.assert_allclose(psi[:, -1], expected.occupied[:, -1], atol=1e-12)  # the unvisited site


def test_dynamics_without_memory_are_static():
    (occupancy,), visits = predictors(SHAPE), visits_with(0.7)
    found = likelihoods.enumerate_dynamic(occupancy[0], occupancy[1:], -occupancy[1:], visits)
    expected = likelihoods.enumerate_static(occupancy, visits)
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood.sum(axis=0), atol=1e-12)
    np.testing.assert_allclose(found.occupied, expected.occupied, atol=1e-12)


def test_the_abundance_likelihood_is_the_sum_over_counts():
    (abundance,), visits = predictors(SHAPE), visits_with(0)
    pointwise, gradient = with_gradient(likelihoods.royle_nichols, abundance, visits)
    expected = likelihoods.enumerate_royle_nichols(abundance, visits)
    np.testing.assert_allclose(pointwise, expected.log_likelihood, atol=1e-12)
    assert np.isfinite(gradient).all()
    detections, missed = np.zeros(SHAPE), np.ones(SHAPE)
    np.add.at(detections, (visits.season, visits.site), visits.y)
    np.multiply.at(missed, (visits.season, visits.site), expit(-visits.detection))
    np.testing.assert_allclose(expected.occupied, np.where(detections, 1, -np.expm1(-np.exp(abundance) * missed)))


def test_the_model_gives_each_source_its_own_visits_and_truncates_the_prior():
    visits, rng = visits_with(0.7), np.random.default_rng(2)
    source = rng.choice(["novice", "expert"], COUNT)
    novice, steps = source == "novice", (SEASONS - 1) * SITES
    fallible = novice & visits.fallible

    def formula(rows, *terms):
        return Formula(np.column_stack([np.ones(rows), rng.normal(3, 2, rows)]), terms)

    group = reference.Term("site", reference.independent(SITES), np.arange(steps) % SITES)
    detection = {"novice": formula(novice.sum()), "expert": formula((~novice).sum())}
    formulas = {"occupancy": formula(SITES), "colonization": formula(steps, group), "extinction": formula(steps)}
    formulas |= {"detection": detection, "false_positive": {"novice": formula(fallible.sum())}}
    data = Survey(SHAPE, visits.site, visits.season, visits.y, ~visits.fallible, source)

    @jax.jit
    def draw(false_positive):
        given = {"detection_novice_coef_scaled": np.array([1.0, 0.2]), "false_positive_novice_coef": false_positive}
        program = numpyro.handlers.substitute(numpyro.handlers.seed(likelihoods.model, 0), given)
        priors = {"site_sd": dist.Exponential(1.0), "false_positive_coef": dist.Normal()}
        trace = numpyro.handlers.trace(program).get_trace(data, formulas, priors)
        return {name: site["value"] for name, site in trace.items()}, trace["truncation"]["fn"].log_factor

    (found, inside), (_, outside) = jax.device_get([draw(np.array([intercept, 0.0])) for intercept in (-2.0, 2.0)])
    assert (inside, outside) == (0, -np.inf)
    p = logit(found["detection"])
    np.testing.assert_allclose(p[novice].mean(), 1)
    np.testing.assert_allclose(p[~novice], detection["expert"].columns @ found["detection_coef"][2:])
    gain, loss = (logit(found[role]).reshape(-1, SITES) for role in ("colonization", "extinction"))
    visits = visits._replace(detection=p, false_positive=-2.0, fallible=fallible)
    expected = likelihoods.enumerate_dynamic(logit(found["occupancy"][:SITES]), gain, loss, visits)
    np.testing.assert_allclose(found["log_likelihood"], expected.log_likelihood, atol=1e-9)
    np.testing.assert_allclose(found["growth"] * (1 - found["turnover"]), 1 - found["extinction_rate"])
