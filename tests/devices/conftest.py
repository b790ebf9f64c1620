import jax
import pytest


@pytest.fixture
def single():
    """JAX as most users have it, with x64 off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def unoptimised():
    """For tests that spend their time in the compiler."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
