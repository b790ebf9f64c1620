"""The keys of a market, their checks, and the market that they make."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from .._days import as_date, is_date
from . import toml_file, values
from .toml_file import File, Readers, Table

if TYPE_CHECKING:
    from ..pricing.markets.funded import Funded

_HESTON = ("v0", "kappa", "theta", "sigma", "rho")
# What each model needs, and what else it alone takes.
MODELS = {
    "black-scholes": (("vol",), ("drift", "correlation", "jumps")),
    "local-vol": (("vol", "levels"), ("jumps",)),
    "heston": (_HESTON, ("jumps",)),
    "uncertain-vol": (("low", "high"), ()),
    "joint": ((), ("correlation",)),
}
_WITH_JUMPS = {"merton": "black-scholes", "kou": "black-scholes", "bates": "heston"}
_BETWEEN_KEYS = re.compile(r"[,;](?=[^,;=]*=)")
_BETWEEN_TIMES = re.compile(r"[,;](?=[^,;:]*:)")


def _pairs(name: str, text: str, example: str) -> list[tuple[str, str]]:
    pairs = [part.partition(":")[::2] for part in _BETWEEN_TIMES.split(text)]
    if not all(value.strip() for _, value in pairs):
        raise ValueError(f"{name} must be pairs such as {example}, got {values.shown(text)}")
    return pairs


def _timed(name: str, value: dict, keys: tuple[str, ...]) -> Table:
    table = toml_file.spelled(f"key of {name}", value, ("times", *keys))
    if "times" not in table or len(table) == 1:
        raise ValueError(f"{name} must have the keys times and {' or '.join(keys)}")
    return table | {"times": values.schedule(f"times of {name}", table["times"])}


def _level(plain: Callable[[str, Any], Any], name: str, value: Any) -> Any:
    """What `plain` reads, or a table of times and values. In text, each pair has a colon."""
    if isinstance(value, str) and ":" in value:
        times, rows = zip(*_pairs(name, value, "0.5:2%,1:3%"), strict=True)
        value = {"times": list(times), "values": list(rows)}
    if not isinstance(value, dict):
        return plain(name, value)
    table = _timed(name, value, ("values",))
    return table | {"values": values.rows(f"values of {name}", table["values"])}


def _dividends(name: str, value: Any) -> Table:
    """In text, a percentage is a proportion of the spot, and any other number is cash."""
    if isinstance(value, str):
        times, amounts = zip(*_pairs(name, value, "0.2:1.5,0.7:2%"), strict=True)
        cash, proportion = ([x if ("%" in x) == share else 0 for x in amounts] for share in (0, 1))
        value = {"times": list(times), "cash": cash, "proportion": proportion}
    table = _timed(name, value, ("cash", "proportion"))
    paid = {key: x for key, x in table.items() if key != "times"}
    return table | {key: values.numbers(f"{key} of {name}", x) for key, x in paid.items()}


def _model(name: str, value: Any) -> str:
    if base := _WITH_JUMPS.get(str(value).lower()):
        raise ValueError(f"{name} {value} is {base} with jumps; give that, and their law as jumps")
    return values.choice(name, value, MODELS)


def _jumps(name: str, value: Any) -> Table:
    """In text, as in intensity=0.3,mean=-0.1,std=0.15."""
    if isinstance(value, str):
        pairs = [part.partition("=")[::2] for part in _BETWEEN_KEYS.split(value)]
        if not all(number.strip() for _, number in pairs) or len(dict(pairs)) < len(pairs):
            example = "intensity=0.3,mean=-0.1,std=0.15"
            raise ValueError(f"{name} must be as in {example}, got {values.shown(value)}")
        value = dict(pairs)
    table = toml_file.spelled(f"key of {name}", value, dict.fromkeys(sum(toml_file.LAWS, ())))
    if not any(set(keys) == set(table) for keys in toml_file.LAWS):
        choices = "; or ".join(map(", ".join, toml_file.LAWS))
        raise ValueError(
            f"{name} must have the keys {choices}. It has {', '.join(table) or 'none'}"
        )
    read = values.vector if "sizes" in table else values.number
    return {key: read(f"{key} of {name}", x) for key, x in table.items()}


def _law(**terms: Any) -> Any:
    from ..equation import laws

    (name,) = (name for keys, name in toml_file.LAWS.items() if set(keys) == set(terms))
    return getattr(laws, name)(**terms)


READERS: Readers = {
    "model": _model,
    **dict.fromkeys(("spot", "drift"), values.numbers),
    **dict.fromkeys(("vol", "dividend"), partial(_level, values.numbers)),
    **dict.fromkeys(("rate", "borrow_rate"), partial(_level, values.number)),
    **dict.fromkeys((*_HESTON, "low", "high"), values.number),
    "jumps": _jumps,
    "correlation": values.matrix,
    "discrete_dividends": _dividends,
    "levels": values.rows,
    "date": as_date,
}


def read(file: File, flags: Mapping[str, Any] | None = None) -> Table:
    """The market's terms, with their form checked. Only the command has flags."""
    market = toml_file.merged(READERS, file.market, flags or {}, file.path)
    model = market.setdefault("model", "black-scholes")
    if model == "joint" or file.assets:
        return _joint(market, file)
    for key in market:
        takers = [name for name, (needed, own) in MODELS.items() if key in needed + own]
        if takers and model not in takers:
            raise ValueError(f"{key} is not a term of model {model}, only of {', '.join(takers)}")
    toml_file.require(market, "market", "spot", *MODELS[model][0], "rate", flags=flags is not None)
    if model == "local-vol":
        if not isinstance(market["vol"], dict):
            example = "--vol '0.5:30%,20%;1:25%,20%'" if flags else "vol.times and vol.values"
            raise ValueError(f"model local-vol needs a row of vols for each time, as {example}")
        market["vol"]["values"] = [values.listed(row) for row in market["vol"]["values"]]
    _settle_assets(market, file, flags or {})
    return market


def _joint(market: Table, file: File) -> Table:
    """With the terms of its assets as "markets", and their spots."""
    if market["model"] != "joint" or not file.assets:
        raise ValueError('[[asset]] tables and model = "joint" go together')
    if others := market.keys() - {"model", "correlation", "date"}:
        raise ValueError(f"{min(others)} of a joint market belongs to each [[asset]] table")
    toml_file.require(market, "market", *["correlation"] * (len(file.assets) > 1), flags=False)
    markets = []
    for place, table in enumerate(file.assets, 1):
        try:
            markets.append(read(file._replace(market=table, assets=())))
        except ValueError as error:
            raise ValueError(f"asset {place}: {error}") from None
    return market | {"markets": markets, "spot": [values.listed(x["spot"])[0] for x in markets]}


def _settle_assets(market: Table, file: File, flags: Mapping[str, Any]) -> None:
    """A file with a version has exact shapes. Elsewhere, a list of one number is that number."""
    assets = len(values.listed(market["spot"]))
    if file.version and isinstance(file.market.get("spot"), list):
        market["spot"] = values.listed(market["spot"])  # a flag's, which the other shapes must fit
    for key in ("spot", "vol", "dividend", "drift"):
        given = market.get(key)
        if isinstance(given, list) and len(given) == 1:
            market[key] = given if file.version else given[0]
        elif isinstance(given, list) and len(given) != assets:
            raise ValueError(
                f"{key} has {len(given)} numbers and spot has {assets}; commas separate assets, "
                "and decimals take a point"
            )
    # A correlation for one asset is a slip, but the library takes it, so a written market may too.
    had_one = file.version and len(values.listed(file.market.get("spot"))) == 1
    as_written = had_one and flags.get("correlation") is None
    if "correlation" in market and assets == 1 and not as_written:
        raise ValueError("correlation needs several assets; give a spot for each")


def classes() -> dict[str, Any]:
    from ..pricing.markets.black_scholes import BlackScholes
    from ..pricing.markets.heston import Heston
    from ..pricing.markets.joint import Joint
    from ..pricing.markets.local_vol import LocalVol
    from ..pricing.markets.uncertain import UncertainVol

    return dict(zip(MODELS, (BlackScholes, LocalVol, Heston, UncertainVol, Joint), strict=True))


def build(market: Table, single: Collection[str] = ()) -> Funded:
    """The arrays that `single` names are in single precision, and the rest in JAX's default."""
    from ..pricing.markets.dividends import Dividends
    from ..pricing.markets.surface import Surface

    if market["model"] == "joint":
        dated = {"date": market["date"]} if "date" in market else {}
        assets = [
            build(own | dated, [name.removeprefix(f"asset{place}.") for name in single])
            for place, own in enumerate(market["markets"], 1)
        ]
        correlation = market.get("correlation")
        correlation = None if correlation is None else _rounded("correlation", correlation, single)
        return classes()["joint"](assets, correlation)
    terms = {key: _rounded(key, x, single) for key, x in market.items() if key != "model"}
    makers: dict[str, Any] = {"discrete_dividends": Dividends, "jumps": _law}
    if "levels" in terms:
        terms["vol"]["levels"], makers["vol"] = terms.pop("levels"), Surface
    for key, value in terms.items():
        terms[key] = curved(key, value, makers.get(key))
    return classes()[market["model"]](**terms)


def curved(name: str, value: Any, maker: Callable | None = None) -> Any:
    """A table as a `Curve`, or as what the `maker` makes of it. Numbers stay."""
    from ..pricing.markets.curves import Curve

    try:
        return (maker or Curve)(**value) if isinstance(value, dict) else value
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _rounded(name: str, value: Any, single: Collection[str]) -> Any:
    import numpy as np

    if isinstance(value, dict):
        return {part: _rounded(f"{name}.{part}", x, single) for part, x in value.items()}
    if any(map(is_date, values.listed(value))):
        return value
    with np.errstate(over="ignore"):  # the constructors refuse infinity
        return np.asarray(value, np.float32) if name in single else value
