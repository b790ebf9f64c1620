"""What a search for a tolerance is given, and what it returns."""

from typing import Any, NamedTuple, TypeVar

from jaxtyping import Array

from .._inputs import concrete, positive
from ..equation.problem import Problem
from ..tracing.compiling import is_transformed
from .error import Assessment, ErrorEstimate
from .method import Method, Plan

Result = TypeVar("Result")


class ToleranceError(ValueError):
    """No method within the budget meets the tolerance.

    Attributes:
        result: what the call would have returned, by the best method that was found.
        error: its `ErrorEstimate`.
        method: that `Method`.
    """

    result: Any
    error: ErrorEstimate
    method: Method


def checked_tolerance(tolerance: Any, outside: str) -> float:
    if is_transformed():
        raise ValueError(
            "a tolerance cannot be met under jit, vmap or grad, as the search reads numbers; find "
            f"the method outside, with {outside}, and pass that"
        )
    known = concrete(positive("tolerance", tolerance))
    if known is None or known.ndim:
        raise ValueError(f"tolerance must be one number, got {tolerance!r}")
    return float(tolerance)


class Goal(NamedTuple):
    problem: Problem
    plans: list[Plan]  # a later one is tried if the space of those before it is the limit
    given: Method | None  # whose sizes are never reduced
    tolerance: float
    least: Array  # the error that rounding alone makes


class Found(NamedTuple):
    method: Method
    assessment: Assessment
    shortfall: str | None = None  # why it misses the tolerance

    def checked(self, result: Result) -> Result:
        if self.shortfall is None:
            return result
        error = ToleranceError(self.shortfall)
        vars(error).update(result=result, error=self.assessment.error, method=self.method)
        raise error
