"""The models of a smile that are a few numbers: Heston's, Merton's and Bates's."""

from typing import Any

from .._inputs import updated
from ..equation.laws import NormalJumps
from ..pricing.markets.black_scholes import BlackScholes
from ..pricing.markets.curves import Curve
from ..pricing.markets.funded import Funded
from ..pricing.markets.heston import VOLATILITY, Heston

_OF_JUMPS = NormalJumps._parameters()
NAMES = {"heston": VOLATILITY, "merton": ("vol", *_OF_JUMPS), "bates": (*VOLATILITY, *_OF_JUMPS)}


def model_of(market: Any) -> str | None:
    """None if it is none of them."""
    normal = isinstance(getattr(market, "jumps", None), NormalJumps)
    if isinstance(market, Heston):
        return "bates" if normal else None if market.has_jumps else "heston"
    flat = isinstance(market, BlackScholes) and not isinstance(market.vol, Curve)
    return "merton" if normal and flat else None


def numbers_of(market: Any) -> dict[str, Any]:
    names = NAMES.get(model_of(market) or "", ())
    return {name: getattr(market.jumps if name in _OF_JUMPS else market, name) for name in names}


def _split(model: str, numbers: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    own = dict(zip(NAMES[model], numbers, strict=True))
    return own, {name: own.pop(name) for name in _OF_JUMPS if name in own}


def market_of(model: str, numbers: Any, **terms: Any) -> Funded:
    own, of_jumps = _split(model, numbers)
    jumps = NormalJumps(**of_jumps) if of_jumps else None
    return (BlackScholes if model == "merton" else Heston)(**own, jumps=jumps, **terms)


def holding(market: Any, numbers: Any) -> Any:
    """With other numbers, which are not checked."""
    own, of_jumps = _split(model_of(market) or "", numbers)
    return updated(market, **own, jumps=market.jumps and updated(market.jumps, **of_jumps))
