"""Files of terms: a [market] table, and one [contract] or several [[contract]] tables."""

import codecs
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from . import values

Table = dict[str, Any]
_MOST_BYTES = 10_000_000


def read(
    path: Path, market_keys: Collection[str], contract_keys: Collection[str]
) -> tuple[Table, list[Table]]:
    """The market's table and the contracts', with every key in the spelling that is given."""
    with path.open("rb") as file:
        content = file.read(_MOST_BYTES + 1)
    try:
        if len(content) > _MOST_BYTES:
            raise ValueError(f"a file of terms may have {_MOST_BYTES:,} bytes at most")
        document = tomllib.loads(_decoded(content))
        for key, value in document.items():
            if not isinstance(value, dict | list) and key in (*market_keys, *contract_keys):
                table = "market" if key in market_keys else "contract"
                raise ValueError(f"{key} belongs under a line that says [{table}]")
        document = spelled("table", document, ("market", "contract"))
        contracts = document.get("contract") or {}
        return spelled("[market] key", document.get("market", {}), market_keys), [
            spelled("[contract] key", table, contract_keys)
            for table in (contracts if isinstance(contracts, list) else [contracts])
        ]
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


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


def require(table: Table, section: str, *keys: str) -> None:
    if missing := [key for key in keys if key not in table]:
        raise ValueError(
            f"missing {', '.join(map(flag, missing))} (in a file: {', '.join(missing)} under "
            f"[{section}])"
        )
