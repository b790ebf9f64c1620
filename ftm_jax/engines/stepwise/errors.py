"""The quick estimate of the error of a sweep in steps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._numerics import finite, safe_sqrt
from ..space import Errors
from .operations import Operations, Projected, Setting
from .schemes import Scheme
from .sweep import Swept
from .trial import Trial

# The size of a y0 that is about 0: shares of y a quarter of the way, and of the deviation of ξ.
_OF_EARLY, _OF_TERMINAL = 0.01, 1e-5
# By the order: the least share of the difference of two sweeps that their mixture is off by. Kinks
# keep it from its order, and Heston's far calls over ten years need all of the second.
_LEAST_LEFT = {1: 0.1, 2: 1 / 3}
_SETTLED_STEPS = 4  # with so few, the extrapolation of first order is no better than its sweeps
_AT_A_CUT = 1.5  # an event that cuts y off at every step converges at order ½
# Of the root mean square of ξ or y0: the ripples that exercise at every step adds up, also where
# sweeps agree. American puts whose yield is about the rate need all of it.
_AT_A_BOUNDARY = 5e-5
_OF_EULER = 0.1  # of the deviation of ξ: the bias of Euler's paths, times their steps


def left_by_extrapolation(setting: Setting, order: int) -> float:
    """The error of Richardson's mixture, as a share of the difference of its two sweeps."""
    problem = setting.problem
    if problem.has_continuous_event and problem.obstacle is None:
        return _AT_A_CUT
    return float(np.clip((_SETTLED_STEPS / len(setting.shifts)) ** order, _LEAST_LEFT[order], 1))


def errors_of(
    ops: Operations, scheme: Scheme, terminal: Projected, swept: Swept, trial: Trial | None
) -> Errors:
    problem, _, times, shifts, *_ = ops.setting
    zero, count = jnp.zeros_like(swept.centres[0]), len(shifts)
    if trial is None:
        kept = jnp.abs(problem.discount(jnp.diag(zero + 1), times[0], times[-1]))
    else:
        kept = jnp.diag(trial.discounts()[-1].mean(axis=1))
    early = max(count // 4, 1)
    size = safe_sqrt(swept.variances[early] + swept.centres[early] ** 2)
    of_terminal = kept @ finite(safe_sqrt(terminal.variance))
    sampling, unseen, truncation = ops.missed(trial, swept)
    if problem.has_continuous_event:
        truncation += _AT_A_BOUNDARY * jnp.hypot(swept.centres[0], of_terminal)
    time = swept.by_steps
    if time is None:
        time = _of_first_order(ops.setting, swept, of_terminal) if scheme.order == 1 else zero
    if swept.iterates is not None and (problem.affine["a"] is not None or problem.remainder):
        time += jnp.abs(jnp.diff(swept.iterates[0], axis=0, prepend=0)[-1])
    return Errors(
        kept @ terminal.error + sampling,
        time + unseen,
        truncation + (zero if swept.by_terms is None else swept.by_terms),
        _OF_EARLY * finite(size if count > 1 else of_terminal) + _OF_TERMINAL * of_terminal,
    )


def _of_first_order(setting: Setting, swept: Swept, spread: Array) -> Float[Array, " m"]:
    """With no other sweep to compare, one step's share of all that the driver has done."""
    changes = jnp.diff(swept.centres, axis=0)
    moved = (
        jnp.abs(changes).sum(axis=0) + _OF_EULER * bool(setting.problem.forward.weak_order) * spread
    )
    return moved / len(changes) + jnp.abs(jnp.diff(changes, axis=0)).sum(axis=0) / 2
