import jax
import pytest


@pytest.fixture(autouse=True)
def compile_quickly(request):
    """Small methods spend their time in the compiler, so only tests that ask get optimised code."""
    if "optimised" in request.fixturenames:
        yield
        return
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def optimised():
    """For tests with many points."""
