import tracemalloc

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy.special import logsumexp

import jaxocc
from jaxocc import InputError
from jaxocc.multistate import pointwise
from jaxocc.results.assess import folds
from jaxocc.results.occupancy import analysis as occupancy
from jaxocc.results.sample import Sample
from tests.fastocc import scheme
from tests.multiocc import community
from tests.multistate import cases
from tests.results.conftest import NASTY
from tests.results.invented import invented

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")


def direct(fit, visits, species, season):
    """(site-season, draw) log likelihoods, one at a time, from the public predictions."""
    psi, p = (fit.predict(visits, what).to_numpy().astype(float) for what in ("occupancy", "detection"))
    psi, p = (each.reshape(-1, len(visits), len(species)) for each in (psi, p))
    found = {}
    for unit, rows in visits.groupby(["site", season]).indices.items():
        y = visits[species].to_numpy(float)[rows]
        if not np.isnan(y).all():
            present = np.where(np.isnan(y), 1, np.where(y == 1, p[:, rows], 1 - p[:, rows])).prod(axis=1)
            found[unit] = np.log(psi[:, rows[0]] * present + (1 - psi[:, rows[0]]) * ~(y == 1).any(axis=0)).sum(axis=1)
    return found


@pytest.mark.parametrize("kind", ["multiocc", "fastocc"])
def test_waic_and_loo_match_a_direct_computation(kind, request, birds, moths, monkeypatch):
    monkeypatch.setattr(occupancy, "BLOCK", 50_000)
    fit = request.getfixturevalue(kind)
    found = direct(fit, birds, NASTY, "season") if kind == "multiocc" else direct(fit, moths, ["moth"], "year")
    waic, loo = fit.waic(), fit.loo()
    assert len(found) == len(waic.pointwise)
    values = np.array([found[unit] for unit in zip(waic.pointwise["site"], waic.pointwise["season"], strict=True)])
    each = np.log(np.exp(values).mean(axis=1)) - values.var(axis=1, ddof=1)
    np.testing.assert_allclose(waic.pointwise["elpd"], each, atol=2e-3)
    assert (waic.elpd, waic.se) == pytest.approx((each.sum(), each.std() * len(each) ** 0.5), rel=1e-4)
    np.testing.assert_allclose(loo.pointwise["elpd"], array_stats.loo(values[:, None])[0], atol=2e-3)
    assert loo.elpd == pytest.approx(-np.log(np.exp(-values).mean(axis=1)).sum(), rel=0.01)


@pytest.mark.parametrize("kernel", ["full", "none"])
def test_a_points_likelihood_matches_enumeration(kernel, monkeypatch):
    monkeypatch.setattr(pointwise, "LARGEST_SINGLE_TILE", 2)
    monkeypatch.setattr(pointwise, "TILE", 4)
    rng, xy, start = np.random.default_rng(0), cases.grid(3, 2), np.array([0.5, 0.3, 0.2])
    z, y = np.array([rng.permutation(6) % 3 for _ in range(3)]), rng.integers(-1, 3, (3, 6, 2))
    into = np.stack([np.tile(start[:, None], 3), cases.PERSISTENT, cases.PERSISTENT])
    draw = pointwise.Draw(
        into[:, None], np.array(0.4), None if kernel == "none" else np.array([0.8, 1.3, 0.5]), z, np.zeros(1)
    )
    paths = cases.histories(3, 1, 3)[..., 0]
    prior = np.log(start[paths[:, 0]]) + np.log(cases.PERSISTENT[paths[:, 1:], paths[:, :-1]]).sum(axis=1)
    for point, ours in enumerate(pointwise.log_likelihood(draw, xy, y.swapaxes(1, 2), y.swapaxes(1, 2))):
        every, others = np.repeat(z[None], len(paths), axis=0), np.where(np.arange(6)[:, None] == point, -1, y)
        every[:, :, point] = paths
        both = [cases.dense_log_likelihood(each, every, xy, 3, kernel, 0.4, [0.8, 1.3], 0.5) for each in (y, others)]
        assert ours == pytest.approx(logsumexp(prior + both[0]) - logsumexp(prior + both[1]))


@pytest.mark.slow
def test_multistates_loo_agrees_with_refitting(multistate):
    loo, refitted = multistate.loo(), multistate.kfold(8, draws=256)
    assert len(loo.pointwise) == 64 and refitted.elpd == pytest.approx(loo.elpd, rel=0.03)
    assert np.corrcoef(loo.pointwise["elpd"], refitted.pointwise["elpd"])[0, 1] > 0.95


@pytest.mark.parametrize("kind", ["multiocc", "fastocc", "multistate"])
def test_a_held_out_result_cannot_reach_the_sampler(kind, request, birds, moths):
    model = request.getfixturevalue(kind).model
    units = model._analysis().units()
    held, before = units.place % 2 == 0, model._sampling().data
    kept = model._analysis().without(held)
    assert model._sampling().data is before
    if kind == "multistate":
        assert (kept.quadrats.readings >= 0).sum() == (before.quadrats.readings >= 0).sum() / 2
        return
    table, species = (birds, NASTY) if kind == "multiocc" else (moths, ["moth"])
    rest = table[~table["site"].isin(units.labels["site"][held])]
    seen = kept.likelihood.seen.sum() if kind == "fastocc" else sum((each.sign > 0).sum() for each in kept.visits)
    found = kept.likelihood.found if kind == "fastocc" else kept.detected
    assert seen == rest[species].sum().sum()
    assert found.sum() == rest.groupby(["site", "year" if kind == "fastocc" else "season"])[species].max().sum().sum()


def test_cross_validation_holds_out_whole_sites_and_blocks(multiocc):
    scores = [multiocc.kfold(3, how, draws=100) for how in ("random", "blocks")]
    for score in scores:
        assert (score.pointwise.groupby("site")["fold"].nunique() == 1).all() and score.pointwise["fold"].nunique() == 3
        assert 1.15 * multiocc.loo().elpd < score.elpd < multiocc.waic().elpd + multiocc.waic().p
    with pytest.raises(InputError, match="different folds"):
        jaxocc.compare(scores)
    xy = np.random.default_rng(0).uniform(0, 10, (500, 2))
    fold = folds.deal(block := folds.blocks_of(xy, 4, 2.5), 4, 0, "blocks")
    assert block.max() == 15 and (pd.Series(fold).groupby(block).nunique() == 1).all() and np.bincount(fold).min() > 90


def test_fits_to_different_data_are_refused(multiocc, birds, fastocc):
    flipped = birds.copy()
    flipped.loc[flipped[NASTY[1]].first_valid_index(), NASTY[1]] -= 1
    for other in (birds.iloc[1:], flipped.assign(**{NASTY[1]: flipped[NASTY[1]].abs()})):
        with pytest.raises(InputError, match="different data"):
            jaxocc.compare(multiocc, invented(community.model(other, species=NASTY), {}))
    with pytest.raises(InputError, match="different data"):
        jaxocc.compare(multiocc.waic(), fastocc.waic())
    same = community.model(birds.sample(frac=1, random_state=0), species=NASTY[::-1], detection="1")
    assert same._analysis().units().data == multiocc.model._analysis().units().data


def test_memory_does_not_follow_draws_times_visits():
    model = scheme.build(scheme.visits(300, 40_000), "none", site_effect=False, **scheme.BARE)
    coef = np.random.default_rng(0).normal(0, 0.1, (2, 1000, 2))
    fit = invented(model, {"occupancy_coef": coef[0], "detection_coef": coef[1]})
    analysis = model._analysis()
    tracemalloc.start()
    count = sum(len(values) for _, values in analysis.log_likelihood(Sample(fit._record)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 1500 and peak < 40_000 * 1000 * 8 / 3
