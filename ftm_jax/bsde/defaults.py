"""Picking what a `Method` leaves out, from an equation's types and shapes alone."""

from math import ceil, prod

import numpy as np
from jaxtyping import Array

from .._inputs import concrete
from ..chaos import indices
from ..chaos.spaces import PathChaos, Space, StateChaos
from ..sampling.samplers import Quadrature, Sampler, Sobol
from . import grid, kinks, limits
from .equation import BSDE, PathDependent, closeness, dates, has_continuous_event, remainder
from .forward import SDE
from .method import Method, Plan
from .schemes import Scheme, SecondOrder

_EVEN = (1.0, 1.0)


def extrapolates(bsde: BSDE, space: Space, scheme: Scheme) -> bool:
    """Whether `SecondOrder` needs a second sweep, with halved steps."""
    first_order = isinstance(bsde.forward, SDE) or has_continuous_event(bsde)
    first_order |= isinstance(space, PathChaos) and remainder(bsde) is not None
    return isinstance(scheme, SecondOrder) and first_order


def is_linear(bsde: BSDE) -> bool:
    """Whether only the terminal value needs points."""
    return remainder(bsde) is None and not bsde.events


def check_end(method: Method | None, horizon: Array) -> None:
    """A grid that is given as times must end at the horizon."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be a Method or None, got {method!r}")
    if method is None or method.steps is None or isinstance(method.steps, int):
        return
    times, end = concrete(method.steps), concrete(horizon)
    if times is not None and end is not None:
        slack = max(closeness(times), closeness(end)) * end
        if np.any(np.abs(times[-1] - end) > slack):
            raise ValueError(f"steps must end at the horizon {end}, got {times[-1]}")


def plan(bsde: BSDE, method: Method | None, *, y0_only: bool = False) -> Plan:
    """The complete method. If only y0 is wanted, a linear equation needs no more than a mean."""
    if not isinstance(bsde, BSDE):
        raise TypeError(f"bsde must be a BSDE, got {bsde!r}")
    check_end(method, bsde.horizon)
    method = method or Method()
    scheme = method.scheme or SecondOrder()
    mean_only = y0_only and is_linear(bsde) and isinstance(scheme, SecondOrder)
    markov = not isinstance(bsde.forward, SDE) and not isinstance(bsde.terminal, PathDependent)
    if isinstance(method.space, StateChaos) and not markov:
        cause = "an SDE" if isinstance(bsde.forward, SDE) else "a PathDependent terminal value"
        raise ValueError(f"StateChaos is not valid for {cause}; use PathChaos")
    by_state = isinstance(method.space, StateChaos) if method.space else markov

    steps, spacing = method.steps, method.spacing or _EVEN
    if steps is None:
        steps, suited = _steps(bsde, scheme, by_state, mean_only)
        spacing = method.spacing or suited
    steps = grid.admitting_dates(steps, bsde)
    count = steps if isinstance(steps, int) else len(steps) - 1

    family = StateChaos if by_state else PathChaos
    finest = count * (2 if extrapolates(bsde, family(1), scheme) else 1)
    dimension = family(1).basis(finest, prod(bsde.forward.noise_shape)).variables
    space = method.space or family(1 if mean_only else _order(bsde, dimension, method.sampler))
    sampler = method.sampler or _sampler(bsde, space, dimension, mean_only)
    limits.check_method(space, sampler, dimension, finest, bsde.horizon.dtype)
    return Plan(space, sampler, scheme, count, None if isinstance(steps, int) else steps, spacing)


def _drives_a_jump(bsde: BSDE) -> bool:
    return kinks.jumps(bsde.terminal) and remainder(bsde) is not None and not bsde.events


def _steps(
    bsde: BSDE, scheme: Scheme, by_state: bool, mean_only: bool
) -> tuple[int, tuple[float, float]]:
    """A count of steps, and the spacing that suits it."""
    noises, periods = prod(bsde.forward.noise_shape), grid.periods(bsde)
    second_order = isinstance(scheme, SecondOrder)
    varying = any(callable(getattr(bsde.driver, name, None)) for name in "ab")
    if mean_only and not isinstance(bsde.forward, SDE) and not varying:
        return periods, _EVEN
    if not by_state:
        return max(periods, min(16 if second_order else 32, max(4, 64 // noises))), _EVEN
    if has_continuous_event(bsde) and noises == 1:
        return max(periods, 64), (0.0, 1.0)
    count = 80 if noises == 1 else 32 if noises <= 3 else 16
    if not second_order:
        return max(periods, 4 * count), _EVEN
    if dates(bsde):
        each = 1 if remainder(bsde) is None else max(4, ceil(2 * count / periods))
        return max(periods, each * (periods - 1), count), _EVEN
    if noises == 1 and _drives_a_jump(bsde):
        # The series of a jump rings for the last 6 / order of the horizon, and a kinked driver
        # would rectify that into a bias. So the middle of the last step stays clear of it.
        return 180, (0.3, 3.0)
    # Kinks make the driver change fastest just before the horizon, and its mean just after 0.
    return count, (0.1, 0.3) if noises <= 3 and not is_linear(bsde) else _EVEN


def _order_on_a_line(bsde: BSDE) -> int:
    """A series needs about 4 / order of the horizon to shed the ringing of a jump."""
    if any(kinks.jumps(event.fn) for event in bsde.events):
        return 512 if has_continuous_event(bsde) else 1024
    return 768 if _drives_a_jump(bsde) else 256


def _order(bsde: BSDE, dimension: int, sampler: Sampler | None) -> int:
    if dimension <= 3 and (sampler is None or isinstance(sampler, Quadrature)):
        order = {1: _order_on_a_line(bsde), 2: 40, 3: 24}[dimension]
        while sampler is not None and order > 1 and not sampler.resolves(order):
            order -= 1
        return order
    # Sampled coefficients are noisy, the more so the higher their degree.
    terms = 6000 if sampler is None else min(6000, sampler.points // 16)
    fitting = [order for order in (6, 5, 4, 3) if indices.size(dimension, order) <= terms // order]
    return fitting[0] if fitting else 2 if dimension <= 400 else 1


def _sampler(bsde: BSDE, space: Space, dimension: int, mean_only: bool) -> Sampler:
    terminal = bsde.terminal.fn if isinstance(bsde.terminal, PathDependent) else bsde.terminal
    declared = kinks.declared(terminal) is not None and not isinstance(terminal, kinks.Rough)
    if dimension == 1:
        if mean_only:
            return Quadrature(192 if declared else 1024)
        nodes = 64 * ceil(space.order**0.5 * (0.75 if bsde.events else 0.375))
        return Quadrature(min(max(nodes, 384), 1024))
    if dimension <= 3 and isinstance(space, StateChaos) and not mean_only:
        return Quadrature(max({2: 80, 3: 42}[dimension], ceil(6 * space.order**0.5) + 10))
    few_terms = mean_only or (is_linear(bsde) and isinstance(space, StateChaos) and dimension <= 10)
    if declared and few_terms and not isinstance(bsde.forward, SDE):
        return Sobol(2**14 if 3 <= dimension <= 10 else 2**12, smooth=True)
    if isinstance(terminal, kinks.Rough) and mean_only and dimension <= 10:
        return Sobol(2**19)  # second derivatives of the density are noisy
    return Sobol(2**17 if dimension <= 40 or mean_only else 2**16)
