import pytest


@pytest.fixture(autouse=True)
def quick_unless_optimised(request):
    """Small methods spend their time in the compiler, so only tests that ask get optimised code."""
    if "optimised" not in request.fixturenames:
        request.getfixturevalue("compile_quickly")


@pytest.fixture
def optimised():
    """For tests with many points."""
