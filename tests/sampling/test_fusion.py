import jax
import jax.numpy as jnp
import numpy as np

from jaxocc.engine.runtime import precision
from jaxocc.sampling.fusion import combined, one_kernel


def shifted_sines(values):
    return jax.lax.fori_loop(0, 10, lambda _, held: 2 * jnp.sin(jnp.roll(held, 1, axis=0)), values)


def test_this_release_of_jax_keeps_the_function_whole_and_its_result_the_same():
    values = jnp.linspace(0, 1, 10_000).reshape(20, 500)
    whole, plain = (jax.jit(each).lower(values).compile() for each in (one_kernel(shifted_sines), shifted_sines))
    entry = whole.as_text().partition("ENTRY")[2]
    assert " while(" not in entry and 'inlineable="false",xla_cpu_small_call="true"' in entry
    np.testing.assert_allclose(whole(values), plain(values), atol=1e-6)


def test_combined_rows_have_the_derivatives_of_a_product():
    values, rows = jnp.array([1.0, -2.0, 0.5]), jnp.linspace(0, 1, 12).reshape(3, 4)
    for derivative in (jax.grad, jax.hessian):
        ours, plain = (derivative(lambda at, f=f: jnp.sin(f(at, rows)).sum())(values) for f in (combined, jnp.matmul))
        np.testing.assert_allclose(ours, plain, atol=1e-6)


def test_products_keep_all_of_float32_whatever_the_user_has_set():
    left, right = np.random.default_rng(0).normal(size=(2, 300, 300)).astype(np.float32)
    with jax.default_matmul_precision("bfloat16"), precision():
        found = jnp.matmul(left, right), jnp.matmul(left, right[0])
    np.testing.assert_allclose(found[0], left.astype(float) @ right, atol=2e-4)
    np.testing.assert_allclose(found[1], left.astype(float) @ right[0], atol=2e-4)
