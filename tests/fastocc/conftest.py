import jax
import pytest


@pytest.fixture(scope="module")
def quick_compiles():
    """On a few dozen sites, optimising the machine code takes longer than running it."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
