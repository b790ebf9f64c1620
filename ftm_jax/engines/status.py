"""How a solve ends."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Int


class Status(enum.IntEnum):
    """How a solve ended. Unless it is `OK`, y and z are NaN."""

    OK = 0
    INVALID_INPUT = 1
    STEP_TOO_LONG = 2
    NOT_FINITE = 3
    SHIFT_TOO_LARGE = 4
    TAILS_TOO_HEAVY = 5
    NO_RANGE = 6
    INACCURATE = 7
    NOT_PARABOLIC = 8
    DIVERGED = 9

    @property
    def message(self) -> str:
        return (
            "the solve succeeded",
            "an input is out of range, such as a negative volatility or horizon, a correlation "
            "matrix that is none, or dates out of order; outside jit, the error names it",
            "a time step is too long for this driver, this drift or these jumps, unless y itself "
            "blows up; use more steps, and in MarkovChaos a higher order with them, or move a "
            "stiff linear part into an AffineDriver",
            "the terminal value, the driver, an event or a feature gave NaN or infinity, or y blew "
            "up; check them far from x0, and if they overflow there use double precision",
            "the driver's slope in z moves W further than this space can follow, as it does at low "
            "volatility or in a strong control. If that slope is about the same everywhere, make "
            "it an AffineDriver's b under SecondOrder. Otherwise only MarkovChaos, on up to three "
            "states, may follow it; with two rates leave the space out",
            "a value has its mass beyond the nodes, as it does once vol · √time is past about 4, "
            "or 2.6 on correlated states, or if y itself blows up; shorten the time, or cap the "
            "value and use StateChaos",
            "no range holds the state: its paths explode, or its drift or diffusion is NaN where "
            "they go; shorten the horizon, or give the SDE its bounds, or an Exit. Under a "
            "HessianDriver, give it noise wherever the driver adds some",
            "the default method's estimate of its error is above 5% of the result; solve outside "
            "jit, vmap and grad, where a better one is sought, and pass on the method of that",
            "the equation is not parabolic: the driver's slope in the Hessian outweighs the "
            "forward process's own diffusion, which leaves a negative variance; check the driver's "
            "sign, as ∂y/∂t + (generator) y = driver",
            "the iteration between the coupled process and y diverges, as it may if the coupling "
            "is strong, or if there is no solution; shorten the horizon, or on up to three states "
            "use MarkovChaos",
        )[self]


def status_of(failures: dict[Status, Array]) -> Int[Array, "*shape"]:
    """The last that has happened, so a cause must come after what it causes."""
    status = jnp.zeros((), "int32")
    for failure, happened in failures.items():
        status = jnp.where(happened, failure.value, status)
    return status
