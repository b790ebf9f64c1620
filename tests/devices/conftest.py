import jax
import pytest


@pytest.fixture
def single():
    """JAX as most users have it, with x64 off."""
    with jax.enable_x64(False):
        yield
