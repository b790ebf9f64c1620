from tests.solver.conftest import optimised, quick_unless_optimised  # noqa: F401
