"""What the quick estimate of its error says of a result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics import frozen
from ..engines.space import Errors
from ..engines.status import Status

POOR, REFUSED = 0.01, 0.05  # of the result: an error past these warns, and under jit fails
FAIR = 2e-3  # one past this calls for a better method; but noise, which falls slowly, must be poor
# Times the engine's floor, for the size of a result near 0. The more is at stake, the surer it must
# be that such a result is poor, and not just the difference of large parts.
_FOR_RETRY, _FOR_REFUSAL = 5, 50
_OF_LARGEST = 1e-10  # a component that is smaller beside another may be only the rounding of that
# A coarser method sees less of its own error, so a retry wins unless its estimate is this many
# times as large.
_WORSE = 3

# Statuses that a better method may mend.
_CURABLE = Status.STEP_TOO_LONG, Status.NOT_FINITE, Status.SHIFT_TOO_LARGE


class Grade(NamedTuple):
    """Of the worst component, each being judged on its own scale."""

    share: Float[Array, ""]  # the error beside the result. It is infinite after a failure
    refused: Bool[Array, ""]  # it is too large for a result that nobody can look at
    wants_better: Bool[Array, ""]  # a better method is called for
    of_space: Float[Array, ""]  # the part of the share that only a better space can lessen

    @classmethod
    def of(cls, y0: Array, status: Array, errors: Errors, wants_finer: Array | None) -> "Grade":
        sampling, time, truncation, floor = frozen(errors)
        size, succeeded = jnp.abs(jax.lax.stop_gradient(y0).ravel()), status == 0
        floor += _OF_LARGEST * jnp.max(size + floor)

        def beside(error: Array, floors: float) -> Array:
            share = jnp.where(error == 0, 0, error / jnp.maximum(size, floors * floor)).max()
            return jnp.where(succeeded & ~jnp.isnan(share), share, jnp.inf)

        total = sampling + time + truncation
        wants_better = beside(sampling / POOR + (time + truncation) / FAIR, _FOR_RETRY) > 1
        wants_better &= succeeded | jnp.isin(
            status, jnp.array([s.value for s in _CURABLE], "int32")
        )
        return cls(
            beside(total, 1),
            succeeded & (beside(total, _FOR_REFUSAL) > REFUSED),
            wants_better if wants_finer is None else wants_finer,
            beside(truncation, _FOR_RETRY),
        )


def replaces(later: Any, earlier: Any) -> Any:
    """Whether a retry's result takes the place of another, given their shares."""
    return np.where(earlier < np.inf, later < _WORSE * earlier, later <= REFUSED)


def warning_text(what: str, share: float, estimator: str, named: bool) -> str:
    """The text of the warning about a poor result."""
    size = f"by about {share:.0%}" if share < 1 else "altogether"
    return (
        f"{'by the method given' if named else 'by the best method found'}, {what} may be off "
        f"{size}; {estimator} tells whether the points, the steps or the space are to blame"
    )
