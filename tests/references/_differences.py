"""Central differences, shared by the references that have no analytic greeks."""

# Offset -> weight of f(+offset) - f(-offset) and of f(+offset) + f(-offset) - 2 f(0), by order.
_WEIGHTS = {
    2: {1: (1 / 2, 1.0)},
    4: {1: (2 / 3, 4 / 3), 2: (-1 / 12, -1 / 12)},
    6: {1: (3 / 4, 3 / 2), 2: (-3 / 20, -3 / 20), 3: (1 / 60, 1 / 90)},
}


def derivatives(fn, step, order, centre=0.0):
    """First and second derivatives of fn at 0. Only the second needs centre = fn(0)."""
    first = second = 0.0
    for offset, (odd, even) in _WEIGHTS[order].items():
        up, down = fn(offset * step), fn(-offset * step)
        first = first + odd * (up - down) / step
        second = second + even * (up + down - 2 * centre) / step**2
    return first, second


def one_asset_greeks(profile, steps, order):
    """Greeks from profile(**shifts) -> [price, delta, gamma], where shifts default to 0.

    `steps` gives the bump of each shift: vol, and any of elapsed, rate, borrow_rate, dividend.
    """
    names = {
        "vol": "vega",
        "elapsed": "theta",
        "rate": "rho",
        "borrow_rate": "borrow_rho",
        "dividend": "dividend_rho",
    }
    centre = profile()
    greeks = dict(zip(("price", "delta", "gamma"), centre, strict=True))
    for name, step in steps.items():
        first, second = derivatives(lambda h, name=name: profile(**{name: h}), step, order, centre)
        greeks[names[name]] = first[0]
        if name == "vol":
            greeks.update(vanna=first[1], volga=second[0])
    return {name: float(value) for name, value in greeks.items()}
