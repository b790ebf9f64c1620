"""The barriers of a contract."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ..._inputs import concrete, nonnegative
from .base import Contract, Terms, book_shape


class Limited(Contract):
    lower: Array | None
    upper: Array | None

    def _set_barriers(self, lower: Any, upper: Any) -> None:
        if lower is None and upper is None:
            raise ValueError(f"a {type(self).__name__} needs a barrier; give lower, upper or both")
        self.lower = None if lower is None else nonnegative("lower", lower)
        self.upper = None if upper is None else nonnegative("upper", upper)

    def __check_init__(self) -> None:
        book_shape(self)
        if self.lower is not None and self.upper is not None:
            low, high = concrete(self.lower), concrete(self.upper)
            if low is not None and high is not None and np.any(low >= high):
                raise ValueError(f"lower must be below upper, got {low} and {high}")

    def _terms(self) -> Terms:
        barriers = [(barrier, 0) for barrier in (self.lower, self.upper) if barrier is not None]
        return super()._terms() + barriers  # type: ignore[safe-super]
