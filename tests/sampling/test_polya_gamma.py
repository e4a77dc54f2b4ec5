import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from polyagamma import polyagamma_cdf, random_polyagamma
from scipy import stats

from jaxocc.sampling import polya_gamma
from jaxocc.sampling._polya_gamma import REACH, quantile


def series_cdf(draws, tilt):
    """From the density's series in exponentials, which is not the series that builds the table."""
    term = np.arange(150)[:, None]
    rate = 2 * (np.pi * (term + 0.5)) ** 2 + tilt**2 / 2
    return 1 - np.cosh(tilt / 2) * ((-1.0) ** term * 4 * np.pi * (term + 0.5) / rate * np.exp(-rate * draws)).sum(0)


def inverse_gaussian_cdf(draws, tilt):
    """Within exp(-tilt) of exact."""
    return stats.invgauss.cdf(draws * 4, 2 / tilt)


def normal_cdf(draws, tilt):
    """Within tilt ** -0.5 of exact."""
    return stats.norm.cdf((2 * tilt * draws - 1) * np.sqrt(tilt / 2))


def peer_cdf(draws, tilt):
    return polyagamma_cdf(draws, 1, tilt)


def worst_error(cdf, tilts, dtype):
    deviates = np.random.default_rng(0).uniform(-REACH, REACH, len(tilts)).astype(np.float32)
    with jax.enable_x64(dtype == "float64"):
        tilts = jnp.asarray(tilts, dtype)
        draws = np.asarray(jax.jit(quantile)(deviates, tilts), float)
    return np.abs(cdf(draws, np.abs(np.asarray(tilts, float))) - stats.norm.cdf(deviates.astype(float))).max()


@pytest.mark.parametrize(
    ("cdf", "tilts", "dtype"),
    [
        (series_cdf, np.zeros(20_000), "float32"),
        (series_cdf, np.linspace(-25, 25, 20_000), "float32"),
        (series_cdf, np.linspace(-3, 3, 20_000), "float64"),
        (peer_cdf, np.linspace(0, 25, 20_000), "float32"),
        (inverse_gaussian_cdf, np.geomspace(25, 1e3, 20_000), "float32"),
        (inverse_gaussian_cdf, np.geomspace(25, 1e8, 20_000), "float64"),
        (normal_cdf, np.geomspace(1e12, 1e18, 20_000), "float64"),
    ],
)
def test_the_cdf_is_within_1e_5_of_exact(cdf, tilts, dtype):
    assert worst_error(cdf, tilts, dtype) < 1e-5


def test_that_check_sees_a_tilt_wrong_by_a_thousandth():
    assert worst_error(lambda draws, tilt: series_cdf(draws, tilt * 1.001), np.full(20_000, 2.0), "float32") > 1e-4


@pytest.mark.parametrize("tilt", [0.0, 1.5, -30.0])
def test_the_far_tails_are_right_in_proportion(tilt):
    deviates = np.float32([-5.3, -4, 4, 5.3])
    below = series_cdf(np.asarray(quantile(deviates, jnp.full(4, tilt)), float), tilt)
    np.testing.assert_allclose(np.minimum(below, 1 - below), stats.norm.sf(np.abs(deviates)), rtol=5e-3)


@pytest.mark.parametrize("tilt", [0.0, 0.7, -3.0, 12.0, 80.0])
def test_draws_match_the_peer_and_the_exact_mean(tilt):
    size = 200_000
    ours = np.asarray(polya_gamma(jr.key(1), jnp.full(size, tilt)), float)
    assert stats.ks_2samp(ours, random_polyagamma(1, tilt, size=size, random_state=2)).pvalue > 1e-3
    mean = np.tanh(tilt / 2) / (2 * tilt) if tilt else 0.25
    assert abs(ours.mean() - mean) < 4 * ours.std() / np.sqrt(size)
    assert abs(np.corrcoef(ours[1:], ours[:-1])[0, 1]) < 4 / np.sqrt(size)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_extreme_tilts_give_positive_draws_and_nan_is_passed_on(dtype):
    limits = np.finfo(dtype)
    with jax.enable_x64(dtype == "float64"):
        draws = np.asarray(polya_gamma(jr.key(0), np.array([1e30, limits.tiny, limits.max, limits.min, np.nan], dtype)))
    assert draws.dtype == dtype
    assert (draws[:-1] > 0).all() and np.isfinite(draws[:-1]).all() and np.isnan(draws[-1])
    np.testing.assert_allclose(draws[0], 0.5e-30, rtol=1e-6)


@pytest.mark.parametrize("tilt", [2, 0.5, [1, 2], np.zeros((0, 3)), np.ones((2, 3, 4), np.float16)])
def test_any_shape_and_type_of_tilt(tilt):
    draws = polya_gamma(jr.key(0), tilt)
    assert (draws.shape, draws.dtype) == (np.shape(tilt), np.float32)


def test_vmap_jit_and_x64_leave_the_draws_alone():
    keys, tilts = jr.split(jr.key(3), 3), jnp.linspace(-9, 9, 30).reshape(3, 10)
    plain = np.stack([polya_gamma(key, tilt) for key, tilt in zip(keys, tilts, strict=True)])
    np.testing.assert_allclose(jax.jit(jax.vmap(polya_gamma))(keys, tilts), plain, rtol=2e-6)
    with jax.enable_x64():
        draws = polya_gamma(keys[0], tilts[0])
    assert draws.dtype == np.float32
    np.testing.assert_allclose(draws, plain[0], rtol=2e-6)
