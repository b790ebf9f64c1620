"""Each quote's series, and which series are options on the one underlying."""

import re

import numpy as np

from ._column import Column
from ._dates import dates_in, day_count
from ._headings import counted_headings
from ._ledger import Ledger
from ._numbers import is_missing
from ._request import ReadOptions
from ._table import Table
from ._terms import Symbols
from ._text import Cell, clean, flag, listing, show
from ._units import Chain, fit_parity

_PACKED, _OCC = re.compile(r"\d{6}[CP]\d"), re.compile(r"\d{6}[CP]\d{8}")
_MOST_SERIES = 20
# After a heading's count of days: "; CSize 100", " 100 (Weeklys)", " 33/100", " 100 (US$ 12.50)".
_SIZE = re.compile(r"(?:.*size:?)? (\d+(?:/\d+)?)( \(.*(?:\$|[a-z] \d\d).*\))?(?:$|[;,]| [(\[])")


def read_roots(
    table: Table,
    symbols: Symbols | None,
    quoted: tuple[np.ndarray, np.ndarray],
    request: ReadOptions,
    ledger: Ledger,
) -> np.ndarray | None:
    """Each quote's series. Only one underlying's series stay. `quoted` is the strike and mid."""
    column, headings = table.columns.get("root"), counted_headings(table)
    if headings and not (request.root and (column or symbols)):
        size = headings.map(_size, str)
        ledger.drop("adjusted contract", (size == "100").any() & ~np.isin(size, ("", "100")))
    chain, headed, packed = None, None, False
    if column and (symbols is None or table.is_mapped("root")):
        ledger.note_column("root", column)
        root = column.map(lambda cell: "" if is_missing(cell) else clean(cell)[:30].upper(), str)
    elif symbols is not None:
        root = symbols.root
        # In the OCC's symbols a digit after the root always marks an adjusted contract.
        cells = [clean(cell) for cell in table.columns["symbol"].cells[:20]]
        packed = any(map(_OCC.search, cells))
        if not any(map(_PACKED.search, cells)):
            chain = Chain(
                quoted[0], symbols.expiry.astype(float) / 365, symbols.call == 1, quoted[1]
            )
    elif headings and (headed := _from_headings(headings, ledger)) is not None:
        root = headed
    elif request.root is not None:
        raise ValueError(f"no column holds a root; name it with {flag('column', 'root=HEADER')}")
    else:
        root = np.full(table.line.size, "")
    names = [str(name) for name in np.unique(root[ledger.kept]) if name]
    if request.root is not None:
        wanted = clean(request.root).upper()
        if wanted not in names:
            raise ValueError(f"{flag('root')} is {show(wanted)}, but the file has {listing(names)}")
        ledger.drop("other root", root != wanted)
    elif _name_contracts(names, int(ledger.kept.sum())):
        # A name for each contract, in a form that we cannot read, says nothing of the underlying.
        root = np.full(root.size, "")
    elif packed and names and all(re.fullmatch(r"[A-Z]+\d", name) for name in names):
        raise ValueError(
            f"the file holds only adjusted contracts ({listing(names)}), which do not deliver 100 "
            f"shares; to read one all the same, give {flag('root', 'NAME')}"
        )
    elif len(names) > 1 and headed is None:
        _keep_one_underlying(root, names, chain, ledger)
    if "series" in table.columns:
        ledger.note(f"root: AM or PM settlement from {table.columns['series'].name}", plain=True)
        morning = table.columns["series"].map(lambda cell: clean(cell)[:1] in "1TtYy", bool)
        root = np.strings.strip(np.strings.add(root, np.where(morning, " AM", " PM")))
    return root if (root != "").any() else None


def _name_contracts(names: list[str], quotes: int) -> bool:
    numbered = len(names) > 1 and all(re.search(r"\d\d", name) for name in names)
    return numbered and (min(map(len, names)) > 8 or len(names) > max(4, quotes / 2))


def _size(heading: Cell) -> str:
    match = _SIZE.match(day_count(heading)[1])
    return "".join(match.groups("")) if match else ""


def _from_headings(headings: Column, ledger: Ledger) -> np.ndarray | None:
    """Where two groups share an expiry, a heading's word like "(Weeklys)" names the series."""

    def tag(cell: Cell) -> str:
        return " ".join(re.findall(r"[(\[]([a-z]+)[)\]]", day_count(cell)[1])).upper() or "STANDARD"

    cells = [str(headings.cells[code]) for code in np.unique(headings.codes[ledger.kept])]
    groups = {(day, tag(cell)) for cell in cells for _, day in dates_in(cell)[:1]}
    if len(groups) == len(dict(groups)):
        return None
    tags = listing(sorted({name for _, name in groups}))
    ledger.note(f"root: {tags}, from the headings, are kept as separate series; --root chooses one")
    return headings.map(tag, str)


def _is_weekly(chain: Chain, own: np.ndarray, others: np.ndarray) -> bool:
    """Whether some quotes have expiries to themselves, and no forward at odds with the others'."""
    if np.isin(chain.maturity[own], chain.maturity[others]).any():
        return False
    first, second = (fit_parity(Chain(*(x[rows] for x in chain))) for rows in (own, others))
    if first is None or second is None:
        return True
    apart = abs(chain.maturity[own].min() - chain.maturity[others].min())
    return abs(np.log(first.forward / second.forward)) < 0.015 + 0.08 * apart


def _keep_one_underlying(
    root: np.ndarray, names: list[str], chain: Chain | None, ledger: Ledger
) -> None:
    """SPXW and NDXP are series of SPX and NDX. AAPL1 is an adjusted contract, on something else.

    Some vendors also number or letter the weeks, which only the `chain` of quotes can show.
    """
    stem, weekly = min(names, key=len), []
    if chain is not None:
        usable = ledger.kept & (chain.mid > 0)
        main = usable & (root == stem)
        # With no monthly expiry in the file, every root may end in its week.
        base = stem[:-1] if re.search(r"[A-Z]{2}[1-5]$", stem) else stem
        weekly = [
            name
            for name in names
            if re.fullmatch(rf"[W\d]{re.escape(base)}[A-Z\d]?|{re.escape(base)}[A-Z]?\d", name)
            and _is_weekly(chain, usable & (root == name), main)
        ]
    rest = [name for name in names if name not in weekly]
    # No index has so short a root as HP, so HPQ is another stock.
    ending = r"(W|P|Q|PM|\d)?" if len(stem) > 2 else r"\d?"
    if not all(re.fullmatch(re.escape(stem) + ending, name) for name in rest):
        raise _several(names)
    adjusted = [name for name in rest if name[len(stem) :].isdigit()]
    ledger.drop("adjusted contract", np.isin(root, adjusted))
    if len(series := [name for name in names if name not in adjusted]) > 1:
        ledger.note(f"root: {listing(series)} are kept as separate series; --root chooses one")


def _several(names: list[str]) -> ValueError:
    return ValueError(
        f"the file holds several underlyings ({listing(names)}); choose with {flag('root', 'NAME')}"
    )


def check_one_level(root: np.ndarray, chain: Chain) -> None:
    """SNAP is not a series of SNA, and only their prices tell."""
    names, levels = np.unique(root).tolist(), []
    if not 1 < len(names) <= _MOST_SERIES:
        return
    for name in names:
        own = Chain(*(x[root == name] for x in chain))
        # The underlying lies between a strike less its put, and a strike plus its call.
        calls, puts = (own.strike + own.mid)[own.is_call], (own.strike - own.mid)[~own.is_call]
        parity = fit_parity(own)
        low = np.median(own.strike) / 3 if not puts.size else np.quantile(puts, 0.9)
        high = 3 * np.median(own.strike) if not calls.size else np.quantile(calls, 0.1)
        levels.append((parity.forward,) * 2 if parity else (low, high))
    lows, highs = np.transpose(levels)
    if lows.max() > highs.min() * (1.1 + 0.1 * chain.maturity.max()):
        raise _several(names)
