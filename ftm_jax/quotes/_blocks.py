"""Which columns belong to one quote, where a row may hold a call and a put."""

from typing import NamedTuple

from ._header import MAPPED, Header
from ._request import SIDED
from ._text import flag, fold, listing


class Block(NamedTuple):
    """The columns of one quote in a row, by meaning, and the side that their headers name."""

    columns: dict[str, int]
    side: str | None


def _best(header: Header, meaning: str, side: str | None) -> list[int]:
    """The columns that tie for a meaning. With no side, every column is a candidate."""
    ranks = {
        i: (found.rank != MAPPED, side is not None and found.side != side, found.rank)
        for i, found in header.labels.items()
        if found.meaning == meaning and (side is None or found.side in (side, None))
    }
    lowest = min(ranks.values(), default=None)
    return [i for i, rank in ranks.items() if rank == lowest]


def _sides(header: Header, meaning: str) -> list[str | None]:
    """The side of each block, from the columns of one kind of price."""
    labels = [found for found in header.labels.values() if found.meaning == meaning]
    labels = [found for found in labels if found.rank == MAPPED and not found.side] or labels
    if named := [found.side for found in labels if found.side]:
        return list(dict.fromkeys(named))
    twice = len(_best(header, meaning, None)) == 2 and len(_best(header, "type", None)) != 1
    return [None, None] if twice else [None]


def _undecided(header: Header, meaning: str, side: str | None, best: list[int]) -> ValueError:
    key = f"{side}_{meaning}" if side and meaning in SIDED else meaning
    options = f" among {listing(map(header.describe, best))}" if best else ""
    return ValueError(
        f"cannot tell which column is the {key.replace('_', ' ')}{options}; "
        f"give its header or number with {flag('column', f'{key}=HEADER')}"
    )


def _column(header: Header, meaning: str, sides: list[str | None], place: int) -> int | None:
    """A block's own column of a meaning, or the one that both blocks share."""
    side = sides[place]
    best = _best(header, meaning, side)
    if best and side and header.labels[best[0]].side == side:
        own = best
    elif len(best) == len(sides) and not meaning.startswith("spot"):
        return best[place]
    else:
        own = best if len(sides) == 1 or meaning not in ("symbol", "type", *SIDED) else []
    names = {fold(header.names[i]) for i in own}
    if len(own) > 1 and (meaning in SIDED or meaning == "strike" and len(names) > 1):
        return None
    return own[0] if own else None


def find_blocks(header: Header) -> list[Block]:
    """One block for a quote a row; two for calls and puts side by side or mirrored."""
    meanings = header.meanings
    one_price = "price" in meanings and not {"bid", "ask"} <= meanings
    needed = ["price"] if one_price else ["bid", "ask"]
    sides = _sides(header, needed[0])
    if "strike" in meanings or len(_best(header, "symbol", None)) < len(sides):
        needed.append("strike")
    columns = {
        meaning: [_column(header, meaning, sides, place) for place in range(len(sides))]
        for meaning in sorted({*meanings, *needed})
    }
    for meaning in needed:
        if None in columns[meaning]:
            side = sides[columns[meaning].index(None)]
            raise _undecided(header, meaning, side, _best(header, meaning, side))
    whole = {
        meaning: [i for i in found if i is not None]
        for meaning, found in columns.items()
        if None not in found
    }
    if not {"strike", "symbol"} & whole.keys():
        raise _undecided(header, "strike", None, [])
    return [
        Block({meaning: found[place] for meaning, found in whole.items()}, side)
        for place, side in enumerate(sides)
    ]
