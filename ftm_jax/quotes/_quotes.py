"""The quotes of one underlying on one day."""

import datetime
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import ArrayLike

from .._inputs import refuse_times


class Implied(NamedTuple):
    """Quotes as implied volatilities, in which 0.2 is 20%, with their forwards if known."""

    bid: Float[np.ndarray, " quotes"]
    ask: Float[np.ndarray, " quotes"]
    forward: Float[np.ndarray, " quotes"] | None = None


class Quotes(eqx.Module):
    """Option quotes as read-only NumPy arrays, one entry a quote.

    The arguments broadcast, and `ask` is `bid` when left out:

        Quotes(strike=[95, 105], maturity=0.5, is_call=True, bid=[8.1, 3.2], spot=100)

    Attributes:
        maturity: Years to expiry, ACT/365.
        spot: None when only put-call parity gives the forward.
        row: The file's line, the row of a sheet or table, or the JSON record, counted from 1.
        expiry: `datetime64[D]`, when known.
        root: The series, such as SPX or SPXW, when known. Two series can share an expiry date
            and a strike; within one, each contract occurs once.
        implied: For a file of volatilities, their `bid` and `ask`, and any `forward`. The prices
            are then those at no rate and yield, and `calibrate_chain` makes its own.
        date: The day of the quotes, when known.
        exercise: "european" or "american", when the file says so.
        report: How each column was read and what was inferred, one printable line each.
        notices: The lines of `report` that say what was assumed, inferred or left out.
    """

    strike: Float[np.ndarray, " quotes"]
    maturity: Float[np.ndarray, " quotes"]
    is_call: Bool[np.ndarray, " quotes"]
    bid: Float[np.ndarray, " quotes"]
    ask: Float[np.ndarray, " quotes"]
    spot: float | None
    row: Int[np.ndarray, " quotes"] | None
    expiry: Shaped[np.ndarray, " quotes"] | None
    root: Shaped[np.ndarray, " quotes"] | None
    implied: Implied | None
    date: datetime.date | None = eqx.field(static=True)
    exercise: str | None = eqx.field(static=True)
    report: tuple[str, ...] = eqx.field(static=True)
    notices: tuple[str, ...] = eqx.field(static=True)
    _dropped: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def __init__(
        self,
        strike: ArrayLike,
        maturity: ArrayLike,
        is_call: ArrayLike,
        bid: ArrayLike,
        ask: ArrayLike | None = None,
        spot: float | None = None,
        *,
        row: ArrayLike | None = None,
        expiry: ArrayLike | None = None,
        root: ArrayLike | None = None,
        date: datetime.date | None = None,
        exercise: str | None = None,
        report: Iterable[str] = (),
        notices: Iterable[str] = (),
        dropped: Mapping[str, int] | None = None,
        implied: Implied | None = None,
    ) -> None:
        ask = bid if ask is None else ask
        shapes = [np.shape(values) for values in (strike, maturity, is_call, bid, ask)]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"strike, maturity, is_call, bid and ask have shapes {shapes}; "
                "give each one value, or one value a quote"
            ) from None
        refuse_times("maturity", np.asarray(maturity))
        flags = np.asarray(is_call)
        if flags.dtype.kind not in "biuf" or not np.isin(flags, (0, 1)).all():
            raise ValueError("is_call must hold True for a call and False for a put")

        def flat(values: ArrayLike, dtype: str) -> np.ndarray:
            array = np.broadcast_to(np.asarray(values, dtype), shape).flatten()
            array.flags.writeable = False
            return array

        self.strike = flat(strike, "float64")
        self.maturity = flat(maturity, "float64")
        self.is_call = flat(flags, "bool")
        self.bid = flat(bid, "float64")
        self.ask = flat(ask, "float64")
        self.spot = None if spot is None else float(spot)
        self.row = None if row is None else flat(row, "int64")
        self.expiry = None if expiry is None else flat(expiry, "datetime64[D]")
        self.root = None if root is None else flat(root, "str")
        if implied is not None:
            forward = None if implied.forward is None else flat(implied.forward, "float64")
            implied = Implied(flat(implied.bid, "float64"), flat(implied.ask, "float64"), forward)
        self.implied = implied
        self.date = date
        self.exercise = exercise
        self.report = tuple(report)
        self.notices = tuple(notices)
        self._dropped = tuple((dropped or {}).items())

    def __check_init__(self) -> None:
        spot = np.array([] if self.spot is None else [self.spot])
        for name, values, valid, rule in (
            ("strike", self.strike, self.strike > 0, "positive"),
            ("maturity", self.maturity, self.maturity > 0, "positive"),
            ("spot", spot, spot > 0, "positive"),
            ("bid", self.bid, self.bid >= 0, "at least 0"),
            ("ask", self.ask, self.ask >= self.bid, "at least the bid"),
        ):
            wrong = values[~(valid & np.isfinite(values))]
            if wrong.size:
                raise ValueError(f"{name} must be finite and {rule}, but is {wrong[0]:g}")

    def __len__(self) -> int:
        return self.strike.size

    @property
    def mid(self) -> Float[np.ndarray, " quotes"]:
        """The middle of each spread."""
        return (self.bid + self.ask) / 2

    @property
    def dropped(self) -> dict[str, int]:
        """How many of the file's quotes were left out, by reason."""
        return dict(self._dropped)

    @property
    def total(self) -> int:
        """How many quotes the file holds: those here and those dropped."""
        return len(self) + sum(self.dropped.values())
