"""The units of strikes and prices, checked against no-arbitrage relations."""

import re
from typing import NamedTuple

import numpy as np

from ._ledger import Ledger
from ._request import ReadOptions
from ._table import Table
from ._text import flag


class Chain(NamedTuple):
    """The usable quotes, with strikes and prices as the file has them."""

    strike: np.ndarray
    maturity: np.ndarray
    is_call: np.ndarray
    mid: np.ndarray


class Parity(NamedTuple):
    """The line call - put = slope * (forward - strike), in the file's units."""

    slope: float
    forward: float


def _pairs(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """The puts and calls that share a strike and a maturity, in order of maturity and strike."""
    order = np.lexsort((chain.is_call, chain.strike, chain.maturity))
    put, call = order[:-1], order[1:]
    same = (chain.strike[put] == chain.strike[call]) & (chain.maturity[put] == chain.maturity[call])
    paired = same & chain.is_call[call] & ~chain.is_call[put]
    return put[paired], call[paired]


def fit_parity(chain: Chain) -> Parity | None:
    """A robust fit to the first expiry with enough pairs."""
    put, call = _pairs(chain)
    _, starts, counts = np.unique(chain.maturity[put], return_index=True, return_counts=True)
    if not counts.size or counts.max() < 2:
        return None
    best = np.argmax(counts >= min(counts.max(), 5))
    chosen = slice(starts[best], starts[best] + counts[best])
    strike, gap = chain.strike[put][chosen], (chain.mid[call] - chain.mid[put])[chosen]
    half = strike.size // 2
    slope = np.median((gap[:-half] - gap[half:]) / (strike[half:] - strike[:-half]))
    return Parity(slope, np.median(strike + gap / slope)) if slope > 0 else None


def _fits_spot(chain: Chain, spot: float) -> bool:
    """Whether most prices respect bounds so loose that only a wrong unit or spot breaks them."""
    strike, maturity, is_call, mid = chain
    intrinsic = np.where(is_call, spot - strike, strike - spot)
    deep = intrinsic > spot * (0.05 + 0.1 * maturity)
    near = np.abs(intrinsic) < 0.03 * spot * np.sqrt(maturity)
    breaches = (
        mid[deep] < 0.2 * intrinsic[deep],
        mid[near] < 5e-4 * spot * np.sqrt(maturity[near]),
        mid > 1.2 * np.where(is_call, spot, strike),
        (strike > 20 * spot) | (strike < spot / 200),
    )
    return not any(2 * breach.sum() > breach.size for breach in breaches)


def _fits(chain: Chain, parity: Parity | None, spot: float | None, k: float, p: float) -> bool:
    """Whether the quotes make sense with strikes times `k` and prices times `p`."""
    if parity:
        near_spot = spot is None or 1 / 3 < parity.forward * k / spot < 3
        return near_spot and 0.3 < parity.slope * p / k < 3
    scaled = chain._replace(strike=chain.strike * k, mid=chain.mid * p)
    if spot is not None:
        return _fits_spot(scaled, spot)
    put, call = _pairs(scaled)
    worth = (scaled.mid[put] + scaled.mid[call]) / scaled.strike[put]
    return bool(np.median(worth / np.sqrt(scaled.maturity[put])) > 0.005)


def quoted_in_coin(table: Table, root: np.ndarray | None, chain: Chain) -> bool:
    """Whether the file names a coin and its prices are too small to be in cash."""
    names = " ".join(column.name for column in table.columns.values())
    names += "" if root is None else f" {root[0]}"
    named = re.search(r"(?<![a-z])(btc|xbt|eth)(?![a-z])", names, re.IGNORECASE)
    return bool(named and np.median(chain.mid) < 1 and chain.mid.max() < 10)


def read_units(
    chain: Chain,
    spot: float | None,
    scales: list[float],
    in_coin: bool,
    request: ReadOptions,
    ledger: Ledger,
) -> tuple[float, float]:
    """What to multiply strikes and prices by."""
    parity = fit_parity(chain)
    if spot is None and not _pairs(chain)[0].size:
        raise ValueError(
            "the file has no spot, and no call and put of one strike to give the forward: "
            f"give {flag('spot', 'PRICE')}, or name its column with --column spot=HEADER"
        )
    given, strike_scale = request.price_scale, len(scales) == 1
    units: list[float | str] = [given] if given else [1.0, "underlying"][:: -1 if in_coin else 1]  # type: ignore[assignment]
    options = []
    for unit in units:
        for k in scales:
            p = (spot or (parity and parity.forward * k)) if isinstance(unit, str) else unit
            # Both at once fits too many mistakes to be inferred.
            if p and (unit == 1 or k == 1 or given or strike_scale):
                options.append((k, p, unit == "underlying"))
    if not options or (in_coin and not given and not options[0][2]):
        raise ValueError(f"prices in units of the underlying need {flag('spot', 'PRICE')}")
    if spot is None and parity is None:
        # Too little is known to tell one unit from another, so the plain one is only checked.
        options = options[:1]
    fitting = [option for option in options if _fits(chain, parity, spot, *option[:2])]
    if not fitting and not (given or request.strike_scale):
        raise ValueError(_misfit(chain, parity, spot))
    k, p, in_underlying = (fitting or options)[0]
    if len(fitting) > 1 and k != 1 and not strike_scale and fitting[1][2] and spot is None:
        raise ValueError(
            "either the strikes are times 1000 or the prices are in units of the underlying; "
            f"give {flag('strike-scale', '0.001')} or {flag('price-scale', 'underlying')}"
        )
    if not fitting:
        ledger.note("scales: used as given, though the strikes, prices and spot then do not fit")
    if k != 1:
        why = "since the file has them times 1000" if k < 1 else "as the symbols have them whole"
        why = "as given" if request.strike_scale else why
        ledger.note(f"strike: multiplied by {k:g}, {why}", plain=bool(request.strike_scale))
    if in_underlying:
        level = "spot" if spot else "first forward"
        ledger.note(f"prices: in units of the underlying, multiplied by the {level}, {p:.10g}")
    elif p != 1:
        ledger.note(f"prices: multiplied by {p:g}, as given", plain=True)
    if spot is None:
        ledger.note("spot: none in the file; put-call parity gives the forward")
    elif parity and abs(parity.forward * k / spot - 1) > 0.1:
        ledger.note(f"spot: far from {parity.forward * k:.6g}, the forward by put-call parity")
    return k, p


def _misfit(chain: Chain, parity: Parity | None, spot: float | None) -> str:
    facts = f"strikes near {np.median(chain.strike):g} and prices near {np.median(chain.mid):g}"
    against = f"a spot of {spot:g}" if spot else "put-call parity"
    forward = f" (parity gives a forward of {parity.forward:g})" if parity and spot else ""
    return (
        f"{facts} do not fit {against}{forward}; check {flag('spot')} and {flag('decimal')}, "
        "or give "
        f"{flag('strike-scale', 'FACTOR')} or {flag('price-scale', 'FACTOR|underlying')}"
    )
