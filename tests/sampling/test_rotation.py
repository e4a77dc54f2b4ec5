"""A rotation against the dense matrix that it stands for."""

import jax
import numpy as np
import pytest

from jaxocc.sampling.rotation import Rotation

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(("size", "chosen"), [(9, 4), (5, 5), (1, 1)])
def test_the_axes_are_orthonormal_and_lead_with_the_directions(size, chosen):
    rng = np.random.default_rng(size)
    directions, square = rng.normal(size=(size, chosen)), rng.normal(size=(size, size))
    rotation = Rotation.towards(directions)
    axes = np.asarray(jax.vmap(rotation.back)(np.eye(size))).T
    np.testing.assert_allclose(axes.T @ axes, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(np.tril(axes.T @ directions, -1), 0, atol=1e-12)
    np.testing.assert_allclose(rotation.forth(square[0]), axes.T @ square[0], atol=1e-12)
    np.testing.assert_allclose(rotation.symmetric(square + square.T), axes.T @ (square + square.T) @ axes, atol=1e-12)


def test_directions_that_repeat_or_vanish_still_give_a_rotation():
    axes = jax.vmap(Rotation.towards(np.array([[1.0, 1, 0], [0, 0, 0], [0, 0, 0], [0, 0, 0]])).back)(np.eye(4))
    np.testing.assert_allclose(axes @ axes.T, np.eye(4), atol=1e-12)


@pytest.mark.parametrize("chosen", [0, 2])
def test_zeros_change_nothing(chosen):
    rotation, matrix = Rotation.none(3, chosen), np.diag([1.0, 2, 3]) + 1
    np.testing.assert_array_equal(rotation.symmetric(matrix), matrix)
    np.testing.assert_array_equal([rotation.forth(matrix[0]), rotation.back(matrix[1])], matrix[:2])
