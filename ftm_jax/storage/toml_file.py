"""Files of terms: a [market] table, and one [contract] or several [[contract]] tables."""

import codecs
import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from . import values

Table = dict[str, Any]
Readers = Mapping[str, Callable[[str, Any], Any]]
# It has dates, jumps, and joint and uncertain markets. A file without those is of version 1.
VERSION = 2
MOST_BYTES = 100_000_000
_MOST_DOTS = 16  # in a key. The parser's memory grows with their square
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{_MOST_DOTS + 1}}}"""
)
# The keys of each law of jumps, which tell them apart. The classes cannot be asked, as a file is
# checked before JAX is imported.
LAWS = {
    ("intensity", "mean", "std"): "NormalJumps",
    ("intensity", "up", "mean_up", "mean_down"): "ExponentialJumps",
    ("intensities", "sizes"): "DiscreteJumps",
}
_PARTS = ("", *(f".{name}" for name in sum(LAWS, ("times", "values", "cash", "proportion"))))


class File(NamedTuple):
    """Without a path, it stands for no file.

    Attributes:
        single: the market's arrays that were in single precision, as "spot" or "rate.times".
    """

    path: Path | None
    market: Table
    contracts: list[Table]
    version: int | None = None
    single: Collection[str] = ()
    assets: Sequence[Table] = ()  # of a joint market


def read(path: Path, market_keys: Collection[str], contract_keys: Collection[str] = ()) -> File:
    """With every key in the spelling that is given. Contracts are read if their keys are given."""
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    try:
        if len(content) > MOST_BYTES:
            raise ValueError(f"a file of terms may have {MOST_BYTES:,} bytes at most")
        return _interpreted(path, _parsed(_decoded(content)), market_keys, contract_keys)
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parsed(text: str) -> Table:
    """Pasted text may have no-break spaces, and some editors end lines with a carriage return."""
    text = re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ")
    for found in _DEEP_KEY.finditer(text):
        before = text[text.rfind("\n", 0, found.start()) + 1 : found.start()]
        if not re.match(r"""[^"']*#""", before):  # a comment may have any
            raise ValueError(f"a key is past the limit of {_MOST_DOTS} dots")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        if place := re.search(r"\(at line (\d+),", str(error)):
            line = text.split("\n")[int(place[1]) - 1]
            error.args = (f"{error}: {values.shown(line)}",)
        elif str(error).endswith("end of document)"):
            error.args = (f"{error}; the file may have been cut short",)
        raise


def _interpreted(
    path: Path, document: Table, market_keys: Collection[str], contract_keys: Collection[str]
) -> File:
    if not document:
        raise ValueError("the file is empty")
    version = _version(document)
    head = ("version", "single_precision") if version else ()
    for key, value in document.items():
        if not isinstance(value, dict | list) and key in (*market_keys, *contract_keys):
            table = "market" if key in market_keys else "contract"
            raise ValueError(f"{key} belongs under a line that says [{table}]")
    what = "table or key" if version else "table"
    document = spelled(what, document, ("market", "contract", "asset", *head))
    market = spelled("[market] key", document.get("market", {}), market_keys)
    if version and "model" not in market:
        raise ValueError(
            "model is missing from [market], so the file may have been cut short; a file with a "
            "version must name its model"
        )
    tables = values.listed(document.get("contract") or {}) if contract_keys else []
    contracts = [spelled("[contract] key", table, contract_keys) for table in tables]
    single = _single(document.get("single_precision", False), market_keys)
    assets = [
        spelled("[[asset]] key", table, market_keys)
        for table in values.listed(document.get("asset", []))
    ]
    return File(path, market, contracts, version, single, assets)


def _version(document: Table) -> int | None:
    """Read before all else, as a later version may have any other keys."""

    def stated(table: Any) -> list:
        keys = table if isinstance(table, dict) else ()
        return [table[key] for key in keys if key.lower() == "version"]

    own = stated(document)
    tables = (table for value in document.values() for table in values.listed(value))
    astray = [version for table in tables for version in stated(table)]
    for version in own or astray:
        if type(version) is not int or version < 1:
            raise ValueError(
                f"version must be a positive integer, as in version = {VERSION}, got "
                f"{values.shown(version)}"
            )
        if version > VERSION:
            raise ValueError(
                f"the file has format version {values.shown(version)}, which is newer than the "
                f"version {VERSION} that this ftm-jax reads; upgrade ftm-jax"
            )
    if astray:
        raise ValueError("version belongs at the top of the file, before any table")
    return own[0] if own else None


def _single(value: Any, market_keys: Collection[str]) -> list[str]:
    names = [key + part for key in market_keys for part in _PARTS]
    if isinstance(value, bool):
        return names if value else []
    own = value if isinstance(value, list) else [None]
    if any(re.sub(r"^asset\d+\.", "", str(name)) not in names for name in own):
        raise ValueError(
            "single_precision must be true, false or a list of the market's keys such as "
            f'["spot", "rate.values"], got {values.shown(value)}'
        )
    return value


def _decoded(content: bytes) -> str:
    """TOML is UTF-8, but editors on Windows add a mark or save in UTF-16."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8 text; save the file as UTF-8") from None


def spelled(what: str, table: Any, known: Collection[str]) -> Table:
    if not isinstance(table, dict):
        raise ValueError(f"expected one table of {what}s, got {values.shown(table)}")
    result: Table = {}
    for key, value in table.items():
        if (name := values.choice(what, key, known)) in result:
            raise ValueError(f"{what} {name} is given twice")
        result[name] = value
    return result


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def merged(readers: Readers, table: Table, flags: Mapping[str, Any], path: Path | None) -> Table:
    """The values of a file's table, and in their place those of the flags that are given."""
    given = {key: (f"{key} in {path}", value) for key, value in table.items()}
    given |= {key: (flag(key), flags[key]) for key in readers if flags.get(key) is not None}
    return {key: readers[key](*named) for key, named in given.items() if key in readers}


def require(table: Table, section: str | None, *keys: str, flags: bool = True) -> None:
    if missing := [key for key in keys if key not in table]:
        in_file = ", ".join(missing) + f" under [{section}]" * bool(section)
        as_flags = ", ".join(map(flag, missing))
        raise ValueError(
            f"missing {as_flags} (in a file: {in_file})" if flags else f"missing {in_file}"
        )
