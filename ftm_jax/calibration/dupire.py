"""A rough model of one period of a local volatility, with derivatives, to steer a fit by.

With a forward of 1, u(t, K) = E min(S(t), K) obeys Dupire's equation ∂u/∂t = vol² K² ∂²u/∂K² / 2.
In differences that is a tridiagonal matrix, and its eigenvectors solve it over any length of time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal
from scipy.special import exprel

State = Float[np.ndarray, " inner"]
"""u at the inner nodes, less the line through its values at the two ends."""


class StrikeReader(NamedTuple):
    """Gives the time values at some strikes."""

    matrix: Float[np.ndarray, "strikes inner"]
    offset: Float[np.ndarray, " strikes"]

    def __call__(self, state: State) -> Float[np.ndarray, " strikes"]:
        return self.offset - self.matrix @ state


def at_expiry(nodes: Float[np.ndarray, " nodes"], strikes: np.ndarray) -> np.ndarray:
    """The state of options that have no time value."""
    return np.minimum(strikes, 1) - np.interp(strikes, nodes[[0, -1]], [nodes[0], 1])


def reading(nodes: Float[np.ndarray, " nodes"], strikes: np.ndarray) -> StrikeReader:
    inside = (nodes[0] < strikes) & (strikes < nodes[-1])
    matrix = CubicSpline(nodes, np.eye(len(nodes))[:, 1:-1])(strikes)
    return StrikeReader(inside[:, None] * matrix, inside * at_expiry(nodes, strikes))


class Period:
    """The state goes to `matrix` @ state. Its nodes hold the strike 1."""

    def __init__(self, nodes: Float[np.ndarray, " nodes"], vol: State, length: float):
        gaps = np.diff(nodes)
        scale = vol * nodes[1:-1] * np.sqrt(length / (gaps[1:] + gaps[:-1]))
        self._rates, self._modes = eigh_tridiagonal(
            -(scale**2) * (1 / gaps[1:] + 1 / gaps[:-1]), scale[1:] * scale[:-1] / gaps[1:-1]
        )
        self._into, self._out = self._modes.T / scale, self._modes * scale[:, None]

    def __call__(self, state: State) -> State:
        return self._out @ (np.exp(self._rates) * (self._into @ state))

    def after(self, matrix: Float[np.ndarray, "inner any"]) -> Float[np.ndarray, "inner any"]:
        return self._out * np.exp(self._rates) @ (self._into @ matrix)

    def by_log_vol(self, state: State) -> Float[np.ndarray, "inner inner"]:
        """The derivative of its result, from the divided differences of the exponential."""
        rates, modes = self._rates, self._modes.T
        divided = np.exp(np.maximum.outer(rates, rates)) * exprel(-np.abs(rates - rates[:, None]))
        return 2 * self._out @ (modes * (divided * (rates * (self._into @ state)) @ modes))
