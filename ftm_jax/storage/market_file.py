"""Markets to and from the command's TOML files."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from ..pricing.markets.base import Market
from . import atomic, market_terms, toml_file
from .market_table import tabulated


def write_market(market: Market, path: str | os.PathLike[str]) -> None:
    """Writes a TOML file from which `read_market` gets this very market, and `ftm price` prices.

    The file appears whole or not at all. It replaces any other of that name, contracts included.

    Args:
        market: any of the library's, if each `LocalVol` in it has a `Surface`.

    Raises:
        TypeError: The market holds a Python function or tracers, or is of another class.
        ValueError: The market is a batch, or its numbers are not valid.
        OSError: The file cannot be written.

    Example:
        >>> ftm.write_market(ftm.BlackScholes(100, 0.2, 0.03), "market.toml")
    """
    content = _text(market).encode()
    if len(content) > toml_file.MOST_BYTES:
        raise ValueError(
            f"cannot write the market: it takes {len(content):,} bytes, and a file of terms may "
            f"have {toml_file.MOST_BYTES:,} at most"
        )
    atomic.write(Path(path), content)


def read_market(path: str | os.PathLike[str]) -> Any:
    """The market of a file from `write_market`, or of any other that `ftm price` reads.

    Contracts in the file are ignored. With x64 off, doubles are rounded to single precision.

    Raises:
        ValueError: The file is damaged or of a newer version, or its market is not valid.
        OSError: The file cannot be opened.
    """
    file = toml_file.read(Path(path), market_terms.READERS)
    try:
        return market_terms.build(market_terms.read(file), file.single)
    except ValueError as error:
        named = f" in {file.path} " in str(error)
        raise ValueError(error if named else f"{file.path}: {error}") from None


def _text(market: Market) -> str:
    assets = [tabulated(each) for each in getattr(market, "markets", ())]
    model, own = tabulated(market)
    arrays = dict(own)
    for place, (_, each) in enumerate(assets, 1):
        each.pop("date", None)
        arrays |= {f"asset{place}.{key}": array for key, array in each.items()}
    numbers = {key: array for key, array in arrays.items() if array.dtype != object}
    is_new = assets or market.date or market.has_jumps or model == "uncertain-vol"
    head: dict[str, Any] = {"version": toml_file.VERSION if is_new else 1}
    if single := [key for key, array in numbers.items() if array.dtype == np.float32]:
        head["single_precision"] = len(single) == len(numbers) or single
    if assets:
        head["asset"] = tomlkit.aot()
        head["asset"].extend(_table(*each) for each in assets)
    return tomlkit.dumps(head | {"market": _table(model, own)})


def _table(model: str, arrays: dict[str, np.ndarray]) -> Any:
    table = tomlkit.table()
    for key, array in arrays.items():
        numbers = _decimals(array).tolist()
        rows = tomlkit.array().multiline(True)
        if array.ndim == 2:
            rows.extend(numbers)
        table.add(tomlkit.key(key.split(".")), rows or numbers)
    # The model is required and ends in a quote. As it is last, no part of a file passes for one.
    table.add("model", model)
    return table


def _decimals(array: np.ndarray) -> np.ndarray:
    """Doubles that round to the array, so that 0.2 in single precision is not 0.20000000298."""
    if array.dtype != np.float32:
        return array
    short = np.reshape([float(np.format_float_scientific(x)) for x in array.flat], array.shape)
    # A few decimals round to another number by way of a double, and the largest is out of range.
    fits = (short.astype(np.float32) == array) & (np.abs(short) <= np.finfo(np.float32).max)
    return np.where(fits, short, array)
