import jax
import pytest


@pytest.fixture
def compile_quickly():
    """For tests that spend their time in the compiler, and not in the compiled code."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
