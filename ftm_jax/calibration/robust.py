"""Linear regression that a minority of wrong observations cannot drag."""

import numpy as np
from jaxtyping import Float

from .vanilla import Column

_CUTOFF = 7.0  # in median absolute residuals: Tukey's 4.685 standard deviations
_ROUNDS = 30


def noise_of(half_spread: Column) -> Column:
    """Relative errors of mids. The median keeps a few tight quotes from deciding alone."""
    quoted = half_spread[half_spread > 0]
    return np.hypot(half_spread, np.median(quoted) if quoted.size else 1.0)


def _weighted_median(values: Column, weight: Column) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weight[order])
    return values[order][np.searchsorted(cumulative, cumulative[-1] / 2)]


def regress(
    design: Float[np.ndarray, "quotes terms"], target: Column, weight: Column, slack: Column
) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, " terms"]]:
    """Coefficients and their standard errors, by Tukey's biweight from a least-absolute start.

    A residual within its `slack`, the half-spread, never counts as wrong. A standard error is
    infinite if the design does not determine the coefficients, and NaN if nothing measures it.
    """
    count, terms = design.shape
    unit = np.linalg.norm(design, axis=0)
    if not unit.all() or np.linalg.matrix_rank(design / unit, tol=1e-7) < terms:
        return np.full(terms, np.nan), np.full(terms, np.inf)
    design = design / unit

    def solve(weight: Column) -> tuple[np.ndarray, Column]:
        operator = np.linalg.pinv(design * np.sqrt(weight)[:, None]) * np.sqrt(weight)
        return operator, np.abs(target - design @ (operator @ target))

    operator, miss = solve(weight)
    trust = np.ones(count)
    if count > terms + 2:
        tiny = 1e-9 * np.abs(target).max() + 1e-100
        for _ in range(_ROUNDS):
            miss = solve(weight / np.maximum(miss, tiny))[1]
        free = np.argsort(miss)[terms:]  # a least-absolute fit passes through the others
        cutoff = np.maximum(_CUTOFF * _weighted_median(miss[free], weight[free]), 3 * slack) + tiny
        for _ in range(_ROUNDS // 3):
            trust = np.maximum(1 - (miss / cutoff) ** 2, 0) ** 2
            operator, miss = solve(weight * trust)

    spare = np.count_nonzero(trust) - terms
    if spare > 0:
        variance = np.sum(weight * (trust > 0) * miss**2) / spare / weight
    else:
        variance = np.where(slack > 0, slack**2 / 3, np.nan)
    return operator @ target / unit, np.sqrt(operator**2 @ variance) / unit
