"""A market as the arrays that its file holds, or the reason why it cannot be written."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ..equation.laws import LAWS
from ..pricing.dates import Dates
from ..pricing.markets.base import Market
from ..pricing.markets.curves import Curve
from ..pricing.markets.dividends import Dividends
from ..pricing.markets.surface import Surface
from . import market_terms, values

_PARTS: tuple[type, ...] = (Curve, Dividends, Surface, *LAWS)


def tabulated(market: Any) -> tuple[str, dict[str, np.ndarray]]:
    """The model, and the arrays under keys such as "spot" and "rate.times".

    Dates are arrays of objects. A `Joint` has only its own here, and not those of its markets.
    """
    models = {kind: model for model, kind in market_terms.classes().items()}
    if not isinstance(market, Market):
        raise TypeError(
            "market must be a BlackScholes, LocalVol, Heston, UncertainVol or Joint, got "
            f"{values.shown(market)}"
        )
    if type(market) not in models:
        raise TypeError(
            f"cannot write a {type(market).__name__}: a file holds only BlackScholes, LocalVol, "
            "Heston, UncertainVol and Joint, and a subclass or a market of your own would not "
            "come back"
        )
    arrays: dict[str, Any] = {}
    # Those of one line come first, where a reader of the file finds them.
    named = {"date": market.date} | _fields(_checked(market))
    fields = sorted(named.items(), key=lambda x: isinstance(x[1], _PARTS))
    for key, value in fields:
        if isinstance(value, _PARTS):
            for part, array in _fields(value).items():
                arrays[part if part == "levels" else f"{key}.{part}"] = array
        elif value is not None and key != "markets":
            arrays[key] = value
    return models[type(market)], {
        key: x.objects if isinstance(x, Dates) else np.asarray(x) for key, x in arrays.items()
    }


def _fields(module: Any) -> dict[str, Any]:
    """The arguments of its constructor."""
    return {f.name: getattr(module, f.name) for f in dataclasses.fields(module) if f.init}


def _checked(market: Any) -> Any:
    """A copy made by the constructors, whose checks `tree_at` and `vmap` get around."""
    for key, value in _fields(market).items():
        if isinstance(value, _PARTS) and type(value) not in _PARTS:
            raise TypeError(
                f"cannot write the market: its {key} is a {type(value).__name__}, and a subclass "
                "would not come back"
            )
        if callable(value) and not isinstance(value, Surface):
            raise TypeError(
                f"cannot write the market: its {key} is a Python function, and a file holds only "
                "numbers; tabulate it as a Surface(times, levels, values)"
            )
    leaves = jax.tree.leaves(market)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        raise TypeError(
            "cannot write the market: it holds tracers, whose numbers are not known; write it "
            "outside jax.jit, jax.grad and jax.vmap"
        )
    rate: Any = getattr(market, "rate", None)
    if batch := np.shape(rate.times)[:-1] if isinstance(rate, Curve) else np.shape(rate):
        raise ValueError(
            f"cannot write the market: it is a batch of shape {batch}, and a file holds one market"
        )
    # Doubles stay doubles even where x64 has since been turned off.
    doubles = any(isinstance(leaf, jax.Array) and leaf.dtype == np.float64 for leaf in leaves)
    try:
        with jax.enable_x64(doubles or jax.config.read("jax_enable_x64")):
            return type(market)(**{key: _rebuilt(key, x) for key, x in _fields(market).items()})
    except (TypeError, ValueError) as error:
        raise ValueError(f"cannot write the market, which is not valid: {error}") from None


def _rebuilt(key: str, value: Any) -> Any:
    try:
        return type(value)(**_fields(value)) if isinstance(value, _PARTS) else value
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}: {error}") from None
