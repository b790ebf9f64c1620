"""Closed-form prices and greeks at one rate."""

import numpy as np
from scipy.special import ndtr, owens_t
from scipy.stats import ncx2, norm

from ._differences import derivatives

_SIGNS = {"call": 1.0, "put": -1.0}


def vanilla_payoff(kind, strike):
    """The payoff of a call, put, straddle, digital_call or digital_put, a function of the spot."""
    return {
        "call": lambda s: np.maximum(s - strike, 0.0),
        "put": lambda s: np.maximum(strike - s, 0.0),
        "straddle": lambda s: np.abs(s - strike),
        "digital_call": lambda s: np.where(s > strike, 1.0, 0.0),
        "digital_put": lambda s: np.where(s < strike, 1.0, 0.0),
    }[kind]


def _floats(*values):
    return (np.asarray(value, dtype=float) for value in values)


def _black(kind, forward, strike, deviation):
    """The mean payoff of a log-normal variable with the given mean and deviation of its log."""
    if kind == "straddle":
        return sum(_black(leg, forward, strike, deviation) for leg in _SIGNS)
    sign = _SIGNS[kind.removeprefix("digital_")]
    with np.errstate(divide="ignore", invalid="ignore"):
        d2 = np.log(np.divide(forward, strike)) / deviation - deviation / 2
    value = ndtr(sign * d2)
    if kind in _SIGNS:
        value = sign * (forward * ndtr(sign * (d2 + deviation)) - strike * value)
    return np.where(deviation == 0, vanilla_payoff(kind, strike)(forward), value)[()]


def black_scholes(kind, spot, strike, vol, rate, maturity, dividend=0.0):
    """A call, put, straddle, digital_call or digital_put. Strike, vol and maturity may be 0."""
    spot, strike, vol, rate, maturity, dividend = _floats(
        spot, strike, vol, rate, maturity, dividend
    )
    forward = spot * np.exp((rate - dividend) * maturity)
    return np.exp(-rate * maturity) * _black(kind, forward, strike, vol * np.sqrt(maturity))


def black_scholes_greeks(kind, spot, strike, vol, rate, maturity, dividend=0.0):
    """Analytic greeks of `black_scholes`, for positive strike, vol and maturity."""
    arguments = tuple(_floats(spot, strike, vol, rate, maturity, dividend))
    if kind == "straddle":
        call, put = (black_scholes_greeks(leg, *arguments) for leg in _SIGNS)
        return {name: call[name] + put[name] for name in call}
    spot, strike, vol, rate, maturity, dividend = arguments
    sign = _SIGNS[kind.removeprefix("digital_")]
    deviation = vol * np.sqrt(maturity)
    d1 = (np.log(spot / strike) + (rate - dividend) * maturity) / deviation + deviation / 2
    d2 = d1 - deviation
    price = black_scholes(kind, *arguments)
    if kind in _SIGNS:
        density = np.exp(-dividend * maturity) * norm.pdf(d1)
        delta = sign * np.exp(-dividend * maturity) * ndtr(sign * d1)
        gamma = density / (spot * deviation)
        vanna = -density * d2 / vol
        volga = spot * density * np.sqrt(maturity) * d1 * d2 / vol
    else:
        density = sign * np.exp(-rate * maturity) * norm.pdf(d2)
        delta = density / (spot * deviation)
        gamma = -delta * d1 / (spot * deviation)
        vanna = delta * (d1 * d2 - 1) / vol
        volga = density * (d1 + d2 - d1**2 * d2) / vol**2
    # The rest hold for any European payoff.
    return {
        "price": price,
        "delta": delta,
        "vega": vol * maturity * spot**2 * gamma,
        "theta": rate * price - (rate - dividend) * spot * delta - (vol * spot) ** 2 * gamma / 2,
        "rho": maturity * (spot * delta - price),
        "dividend_rho": -maturity * spot * delta,
        "gamma": gamma,
        "vanna": vanna,
        "volga": volga,
    }


def _bivariate_normal(h, k, correlation):
    """P(X < h, Y < k) by Owen's T function, which has no quadrature noise to differentiate."""
    h, k = (float(np.clip(x, -40, 40)) or 1e-100 for x in (h, k))
    root = np.sqrt(max(1 - correlation**2, 1e-100))
    return (
        (ndtr(h) + ndtr(k) - (h * k < 0)) / 2
        - owens_t(h, (k / h - correlation) / root)
        - owens_t(k, (h / k - correlation) / root)
    )


def _two_assets(spots, vols, correlation, rate, maturity, dividends):
    """Forwards, deviations of the two logs, and the deviation of their difference."""
    spots, vols, dividends = (np.broadcast_to(x, 2) for x in _floats(spots, vols, dividends))
    deviations = vols * np.sqrt(maturity)
    spread = np.sqrt(deviations @ deviations - 2 * correlation * deviations.prod())
    return spots * np.exp((rate - dividends) * maturity), deviations, spread


def margrabe(spots, vols, correlation, rate, maturity, dividends=0.0):
    """The exchange option max(S_0 - S_1, 0). The rate cancels."""
    forwards, _, spread = _two_assets(spots, vols, correlation, rate, maturity, dividends)
    return np.exp(-rate * maturity) * _black("call", *forwards, spread)


def stulz(kind, spots, strike, vols, correlation, rate, maturity, dividends=0.0):
    """A max_call, min_call, max_put or min_put on two assets."""
    extreme, option = kind.split("_")
    pick, sign = {"max": 1.0, "min": -1.0}[extreme], _SIGNS[option]
    forwards, deviations, spread = _two_assets(spots, vols, correlation, rate, maturity, dividends)
    with np.errstate(divide="ignore"):
        d2 = np.log(forwards / strike) / deviations - deviations / 2
    # Under its own measure, the chance that each asset is the extreme one and in the money.
    assets = sum(
        forwards[i]
        * _bivariate_normal(
            sign * (d2[i] + deviations[i]),
            pick * (np.log(forwards[i] / forwards[j]) / spread + spread / 2),
            sign * pick * (deviations[i] - correlation * deviations[j]) / spread,
        )
        for i, j in ((0, 1), (1, 0))
    )
    both = _bivariate_normal(*(-pick * d2), correlation)
    exercised = 1 - both if sign == pick else both
    return np.exp(-rate * maturity) * sign * (assets - strike * exercised)


def geometric_asian(kind, spot, strike, vol, rate, fixings, dividend=0.0):
    """An option on the geometric mean over `fixings`, paid at the last. A fixing may be 0."""
    spot, strike, fixings = _floats(spot, strike, fixings)
    variance = vol**2 * np.minimum.outer(fixings, fixings).mean()
    forward = spot * np.exp((rate - dividend - vol**2 / 2) * fixings.mean() + variance / 2)
    return np.exp(-rate * fixings.max()) * _black(kind, forward, strike, np.sqrt(variance))


def geometric_basket(
    kind, spots, strike, vols, correlation, rate, maturity, dividends=0.0, weights=None
):
    """An option on prod S_i^w_i, by default with w_i = 1/d. correlation: a number or a matrix."""
    spots, strike, vols, correlation, dividends = _floats(
        spots, strike, vols, correlation, dividends
    )
    weights = np.full(len(spots), 1 / len(spots)) if weights is None else np.asarray(weights)
    correlation = np.where(np.eye(len(spots), dtype=bool), 1.0, correlation)
    variance = max(maturity * (weights * vols) @ correlation @ (weights * vols), 0.0)
    mean = weights @ (np.log(spots) + (rate - dividends - vols**2 / 2) * maturity)
    forward = np.exp(mean + variance / 2)
    return np.exp(-rate * maturity) * _black(kind, forward, strike, np.sqrt(variance))


def cev_call(spot, strike, vol, beta, rate, maturity, dividend=0.0):
    """A call under dS = (rate - dividend) S dt + vol S^beta dW, absorbed at 0, for beta < 1."""
    if beta >= 1:
        raise ValueError(f"beta must be below 1, got {beta}; use black_scholes for beta = 1")
    spot, strike = _floats(spot, strike)
    power, carry = 2 * (1 - beta), rate - dividend
    # The forward is a driftless CEV process on this clock.
    clock = np.expm1(power * carry * maturity) / (power * carry) if carry else maturity
    forward = spot * np.exp(carry * maturity)
    x, k = (level**power / ((vol * (1 - beta)) ** 2 * clock) for level in (forward, strike))
    value = forward * ncx2.sf(k, 2 + 2 / power, x) - strike * ncx2.cdf(x, 2 / power, k)
    return np.exp(-rate * maturity) * value


def bumped_greeks(price_fn, spots, vols, correlation, rate, maturity, dividends=0.0):
    """Greeks of a smooth price on several assets, by sixth-order central differences.

    price_fn takes the other arguments by keyword, as `partial(stulz, "max_call", strike=100)` does.
    vanna[i, j] is d²/dspot_i dvol_j. "correlation" has the shape of that argument: for a matrix,
    entry [i, j] moves [i, j] and [j, i] together, and the diagonal is 0.
    """
    spots, correlation = _floats(spots, correlation)
    count = len(spots)
    vols, dividends = (np.broadcast_to(x, count) for x in _floats(vols, dividends))
    base = {"spots": spots, "vols": vols, "correlation": correlation[()], "rate": rate}
    base |= {"maturity": maturity, "dividends": dividends}

    def bumped(**shifts):
        return price_fn(**{name: value + shifts.get(name, 0) for name, value in base.items()})

    def slope(name, direction, step):
        return derivatives(lambda h: bumped(**{name: h * direction}), step, 6)[0]

    price = bumped()
    scales = np.concatenate([spots * vols * np.sqrt(maturity), vols])

    def along(direction):
        def shifted(h):
            shift = h * direction * scales
            return bumped(spots=shift[:count], vols=shift[count:])

        return derivatives(shifted, 0.01, 6, price)

    axes = np.eye(2 * count)
    first, second = np.transpose([along(axis) for axis in axes])
    hessian = np.diag(second)
    for i, j in zip(*np.triu_indices(2 * count, 1), strict=True):
        hessian[i, j] = hessian[j, i] = (along(axes[i] + axes[j])[1] - second[i] - second[j]) / 2
    first, hessian = first / scales, hessian / np.outer(scales, scales)

    assets = np.eye(count)
    if correlation.ndim == 0:
        by_correlation = slope("correlation", 1, 1e-3)
    else:
        by_correlation = np.zeros((count, count))
        for i, j in zip(*np.triu_indices(count, 1), strict=True):
            pair = np.outer(assets[i], assets[j])
            by_correlation[i, j] = by_correlation[j, i] = slope("correlation", pair + pair.T, 1e-3)
    return {
        "price": price,
        "delta": first[:count],
        "vega": first[count:],
        "theta": -slope("maturity", 1, 0.01 * maturity),
        "rho": slope("rate", 1, 1e-3),
        "dividend_rho": np.array([slope("dividends", axis, 1e-3) for axis in assets]),
        "gamma": hessian[:count, :count],
        "vanna": hessian[:count, count:],
        "volga": hessian[count:, count:],
        "correlation": by_correlation,
    }


def basket_by_conditioning(kind, spots, weights, strike, vols, correlation, rate, maturity):
    """A call or a digital call on two to four assets, by Black's formula for the last of them.

    The last weight is positive, and `correlation` is a matrix.
    """
    spots, weights, vols = _floats(spots, weights, vols)
    factor = vols[:, None] * np.linalg.cholesky(correlation) * maturity**0.5
    axis = np.linspace(-8, 8, {2: 4001, 3: 601, 4: 129}[len(spots)])
    normals = np.stack(np.meshgrid(*[axis] * (len(spots) - 1))).reshape(len(spots) - 1, -1)
    masses = np.exp(-np.sum(normals**2, axis=0) / 2)
    given = factor[:, :-1]
    logs = given @ normals - np.sum(given**2, axis=1, keepdims=True) / 2
    parts = (weights * spots * np.exp(rate * maturity))[:, None] * np.exp(logs)
    lacking = strike - parts[:-1].sum(axis=0)
    certain = 1.0 if kind == "digital_call" else parts[-1] - lacking
    paid = _black(kind, parts[-1], np.maximum(lacking, 1e-300), factor[-1, -1])
    return np.exp(-rate * maturity) * np.average(np.where(lacking > 0, paid, certain), None, masses)
