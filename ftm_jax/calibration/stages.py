"""Linear least squares over a chain of stages, in a time that is linear in their number."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Stage(NamedTuple):
    """Both matrices act on the stage's own unknowns, then the state before it, then a 1."""

    unknowns: int
    residuals: Float[np.ndarray, "rows columns"]
    transition: Float[np.ndarray, "state columns"]  # gives the state after it


def least_squares(stages: list[Stage]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each stage's unknowns and residuals, by Riccati's recursion. The first has no state."""
    size = len(stages[-1].transition) + 1
    later, rules = np.zeros((size, size)), []  # the cost of the later stages, as a quadratic form
    for count, residuals, transition in reversed(stages):
        transition = np.vstack([transition, np.eye(transition.shape[1])[-1]])
        cost = residuals.T @ residuals + transition.T @ later @ transition
        rules.append(rule := -np.linalg.solve(cost[:count, :count], cost[:count, count:]))
        later = cost[count:, count:] + cost[count:, :count] @ rule
    state, found, left = np.ones(1), [], []
    for stage, rule in zip(stages, reversed(rules), strict=True):
        found.append(rule @ state)
        left.append(stage.residuals @ (whole := np.append(found[-1], state)))
        state = np.append(stage.transition @ whole, 1)
    return found, left
