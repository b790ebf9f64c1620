"""Crank-Nicolson for one asset with different rates for lending and borrowing.

    V_t + vol² S² V_SS / 2 - dividend S V_S - rho (V - S V_S) = 0

For the seller, rho is `borrow_rate` where the cash V - S V_S is negative and `rate` elsewhere. The
buyer's driver is -f(-y, -z), which swaps the two. The grid is uniform in log S and moves with the
mean drift, so only half the gap between the rates is left as convection.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg.lapack import dgtsv

from ._differences import one_asset_greeks


@dataclass(frozen=True)
class _Problem:
    payoff: object
    spot: float
    vol: float
    rate: float
    borrow_rate: float
    dividend: float
    sign: float
    american: bool
    exercise_dates: frozenset
    knock_out_dates: frozenset
    lower: float
    upper: float
    dates: np.ndarray  # 0, the events and the maturity
    # The discretisation, which stays the same while a parameter is bumped.
    frame_drift: float
    half_width: float
    half_nodes: int
    steps: np.ndarray  # between each pair of dates
    richardson: bool


def _hat_average(fn, x):
    """Averages of fn under each node's hat function; bisection finds kinks and jumps.

    Unlike a plain cell average, this leaves a second-order error that does not depend on where
    between two nodes a jump falls, so Richardson extrapolation removes it.
    """
    spacing, fractions = x[1] - x[0], np.linspace(0, 1, 5)
    boole = np.array([7, 32, 12, 32, 7]) / 90
    cell, start, width = np.arange(len(x) - 1), np.zeros(len(x) - 1), 1.0
    average, floor = np.zeros(len(x)), None
    while len(cell):
        position = start[:, None] + width * fractions
        values = fn(x[cell, None] + spacing * position)
        if floor is None:
            floor = np.abs(values).mean()
        roughness = np.abs(values @ [1, -4, 6, -4, 1])
        split = width * roughness > 1e-9 * (floor + np.abs(values).max(axis=1))
        weighted = width * values * ~split[:, None]
        np.add.at(average, cell, (weighted * (1 - position)) @ boole)
        np.add.at(average, cell + 1, (weighted * position) @ boole)
        width /= 8
        cell = np.repeat(cell[split], 8)
        start = (start[split, None] + width * np.arange(8)).ravel()
    average[[0, -1]] *= 2
    return average


def _hat_above(x, level):
    """Hat averages of the indicator of x > level."""
    u = np.clip((x - level) / (x[1] - x[0]), -1, 1)
    return 0.5 + u - u * np.abs(u) / 2


def _step(p, value, spacing, dt, implicitness, obstacle):
    """One theta step, by policy iteration on the rate and on exercise. The ends stay fixed."""
    diffusion = p.vol**2 / (2 * spacing**2)
    drift = -(p.dividend + p.vol**2 / 2 + p.frame_drift) / (2 * spacing)

    def policy(v):
        """The best rate at each inner node, and the generator applied to v with it."""
        difference = v[2:] - v[:-2]
        cash = v[1:-1] - difference / (2 * spacing)
        rho = np.where(p.sign * cash < 0, p.borrow_rate, p.rate)
        return rho, diffusion * (v[2:] + v[:-2] - 2 * v[1:-1]) + drift * difference - rho * cash

    rho, generator = policy(value)
    # The tiny constant keeps the tails out of the subnormal range, where arithmetic is slow.
    known = value[1:-1] + (1 - implicitness) * dt * generator + 1e-200
    dt *= implicitness
    stop = None if obstacle is None else value[1:-1] + dt * generator < obstacle
    tolerance = 1e-12 * (np.abs(value[1:-1]) + np.abs(value).mean()) * (1 + dt * diffusion) + 1e-100
    for _ in range(len(value)):
        convection = dt * (drift + rho / (2 * spacing))
        below, above = convection - dt * diffusion, -convection - dt * diffusion
        diagonal, right = 1 + dt * (2 * diffusion + rho), known.copy()
        if stop is not None:
            below[stop], above[stop], diagonal[stop], right[stop] = 0, 0, 1, obstacle[stop]
        right[0] -= below[0] * value[0]
        right[-1] -= above[-1] * value[-1]
        value = value.copy()
        value[1:-1] = dgtsv(below[1:], diagonal, above[:-1], right)[3]
        rho, generator = policy(value)
        residual = value[1:-1] - dt * generator - known
        if stop is not None:
            stop = value[1:-1] - obstacle < residual
            residual = np.minimum(residual, value[1:-1] - obstacle)
        if np.all(np.abs(residual) <= tolerance):
            return value
    raise RuntimeError("policy iteration did not converge; use more nodes and steps")


def _time_steps(start, end, count, damp_last):
    """(time reached, length, implicitness) going back from `end`, finest just before it."""
    times = end - (end - start) * np.linspace(0, 1, count + 1) ** 2
    for k, (time, dt) in enumerate(zip(times[1:], -np.diff(times), strict=True)):
        # Rannacher's implicit half steps, also at the very end, where noise would reach gamma.
        if k < 2 or (damp_last and k == count - 1):
            yield time + dt / 2, dt / 2, 1.0
            yield time, dt / 2, 1.0
        else:
            yield time, dt, 0.5


def _sweep(p, refinement, elapsed):
    """Price, delta and gamma on one grid, before any event at time 0."""
    middle = refinement * p.half_nodes
    x, spacing = np.linspace(-p.half_width, p.half_width, 2 * middle + 1, retstep=True)

    def payoff(x, time):
        return np.asarray(p.payoff(p.spot * np.exp(x + p.frame_drift * time)), dtype=float)

    with np.errstate(divide="ignore"):
        barriers = np.log(np.array([p.lower, p.upper]) / p.spot)
    times = np.where(p.dates > 0, p.dates - elapsed, 0.0)
    for k in range(len(times) - 1, 0, -1):
        time = times[k]
        lower, upper = -np.inf, np.inf
        if p.dates[k] in p.knock_out_dates:
            lower, upper = barriers - p.frame_drift * time
        if k == len(times) - 1:
            value = _hat_average(
                lambda u, t=time, a=lower, b=upper: payoff(u, t) * ((a < u) & (u < b)), x
            )
        else:
            if p.dates[k] in p.exercise_dates:
                hold = CubicSpline(x, value)
                value = value + _hat_average(
                    lambda u, t=time, hold=hold: np.maximum(payoff(u, t) - hold(u), 0), x
                )
            value = value * (_hat_above(x, lower) - _hat_above(x, upper))
        count = refinement * p.steps[k - 1]
        for reached, dt, implicitness in _time_steps(times[k - 1], time, count, k == 1):
            obstacle = payoff(x[1:-1], reached) if p.american else None
            value = _step(p, value, spacing, dt, implicitness, obstacle)
    return _at_spot(value[middle - 1 : middle + 2], spacing, p.spot)


def _at_spot(values, spacing, spot):
    down, price, up = values
    slope, curvature = (up - down) / (2 * spacing), (up - 2 * price + down) / spacing**2
    return np.array([price, slope / spot, (curvature - slope) / spot**2])


def _profile(p, elapsed=0.0):
    if 0 in p.knock_out_dates and not p.lower < p.spot < p.upper:
        return np.zeros(3)
    result = _sweep(p, 1, elapsed)
    if p.richardson:
        result = (4 * _sweep(p, 2, elapsed) - result) / 3
    if 0 in p.exercise_dates:
        exercise = _at_spot(p.payoff(p.spot * np.exp([-1e-4, 0, 1e-4])), 1e-4, p.spot)
        return exercise if exercise[0] > result[0] else result
    return result


def _problem(
    payoff,
    spot,
    vol,
    rate,
    maturity,
    borrow_rate=None,
    dividend=0.0,
    *,
    side="seller",
    american=False,
    exercise_dates=(),
    knock_out_dates=(),
    lower=None,
    upper=None,
    nodes=None,
    steps=None,
    richardson=True,
):
    borrow_rate = rate if borrow_rate is None else borrow_rate
    exercise_dates = frozenset(map(float, exercise_dates))
    knock_out_dates = frozenset(map(float, knock_out_dates))
    if (lower is None and upper is None) == bool(knock_out_dates):
        raise ValueError("give knock_out_dates together with a lower or an upper barrier")
    dates = np.array(sorted({0.0, float(maturity)} | exercise_dates | knock_out_dates))
    if vol <= 0 or maturity <= 0 or dates[0] < 0 or dates[-1] > maturity * (1 + 1e-12):
        raise ValueError(
            f"need vol > 0, maturity > 0 and dates in [0, maturity]; got vol {vol}, "
            f"maturity {maturity}, dates from {dates[0]} to {dates[-1]}"
        )
    # A last date that differs from the maturity by rounding is the maturity.
    last = max(exercise_dates | knock_out_dates, default=0.0)
    if last != maturity and abs(last - maturity) <= 1e-12 * maturity:
        dates = dates[dates != maturity]
    shares = np.diff(dates) / maturity
    deviation = vol * np.sqrt(maturity)
    # How many standard deviations either rate carries the asset away from the moving grid.
    shift = abs(borrow_rate - rate) * maturity / (2 * deviation)
    half_width = 6.5 + shift + deviation
    if nodes is None:
        # 2.5 * shift keeps the cell Péclet number below 1, and central differences monotone.
        per_deviation = max(80 if american else 40, 2.5 * shift, 10 / np.sqrt(shares.min()))
        nodes = 2 * half_width * per_deviation
    if steps is None:
        steps = (200 if american else 100) + 6 * shift**1.5
    return _Problem(
        payoff=payoff,
        spot=float(spot),
        vol=vol,
        rate=rate,
        borrow_rate=borrow_rate,
        dividend=dividend,
        sign={"seller": 1.0, "buyer": -1.0}[side],
        american=american,
        exercise_dates=exercise_dates,
        knock_out_dates=knock_out_dates,
        lower=0.0 if lower is None else lower,
        upper=np.inf if upper is None else upper,
        dates=dates,
        frame_drift=(rate + borrow_rate) / 2 - dividend - vol**2 / 2,
        half_width=half_width * deviation,
        half_nodes=int(nodes) // 2,
        steps=np.maximum(np.ceil(steps * np.sqrt(shares)), 8).astype(int),
        richardson=richardson,
    )


def two_rate_price(payoff, spot, vol, rate, maturity, borrow_rate=None, dividend=0.0, **options):
    """The price of payoff(S), a function of NumPy arrays that may kink or jump anywhere.

    Options:
        side: "seller" (the default) or "buyer".
        american, exercise_dates: early exercise. The payoff is always paid at maturity.
        knock_out_dates, lower, upper: worthless unless lower < S < upper on each of these dates.
        nodes, steps: the size of the grid, by default chosen from the problem. A period between
            dates that is a share s of the maturity gets steps * sqrt(s) steps.
        richardson: extrapolate from this grid and one twice as fine (the default).
    """
    problem = _problem(payoff, spot, vol, rate, maturity, borrow_rate, dividend, **options)
    return float(_profile(problem)[0])


def two_rate_greeks(payoff, spot, vol, rate, maturity, borrow_rate=None, dividend=0.0, **options):
    """Greeks of `two_rate_price`, by bumps on one fixed grid.

    With borrow_rate=None, rho moves the one rate and borrow_rho is 0.
    """
    problem = _problem(payoff, spot, vol, rate, maturity, borrow_rate, dividend, **options)

    def profile(elapsed=0.0, **shifts):
        if borrow_rate is None:
            shifts["borrow_rate"] = shifts.get("rate", 0.0)
        moved = {name: getattr(problem, name) + shift for name, shift in shifts.items()}
        return _profile(replace(problem, **moved), elapsed)

    rate_step = 2e-3 * min(vol, 0.2) / np.sqrt(max(maturity, 1))
    steps = {"vol": 2.5e-2 * vol, "elapsed": 1e-3 * problem.dates[1]}
    steps |= {"rate": rate_step, "dividend": rate_step}
    if borrow_rate is not None:
        steps["borrow_rate"] = rate_step
    return {"borrow_rho": 0.0} | one_asset_greeks(profile, steps, order=2)
