"""The account of a reading: what was inferred, and why each quote was dropped."""

import numpy as np

from ._column import Column


class Ledger:
    """Each quote is either kept or counted under the first reason that applies to it."""

    def __init__(self, line: np.ndarray) -> None:
        self.line = line
        self.kept = np.ones(line.size, bool)
        self.dropped: dict[str, int] = {}
        self.notes: list[str] = []
        self.notices: list[str] = []
        self.lacking: list[str] = []
        self._first_line: dict[str, int] = {}

    def note(self, text: str, *, plain: bool = False) -> None:
        """Add a line to the report. It is also a notice, unless it involves no judgement."""
        self.notes.append(text)
        if not plain:
            self.notices.append(text)

    def note_column(self, meaning: str, column: Column) -> None:
        self.note(f"{meaning}: {column.name}", plain=not column.guessed)

    def drop(self, reason: str, where: np.ndarray) -> None:
        where = where & self.kept
        if not where.any():
            return
        self.kept = self.kept & ~where
        self.dropped[reason] = self.dropped.get(reason, 0) + int(where.sum())
        self._first_line.setdefault(reason, int(self.line[where].min()))

    def lack(self, text: str) -> None:
        """Record something missing, so that one message can ask for all of it."""
        self.lacking.append(text)

    def reasons(self) -> str:
        return ", ".join(
            f"{count} {reason} (first on line {self._first_line[reason]})"
            for reason, count in self.dropped.items()
        )

    def check(self) -> None:
        """Stop if something is missing or no quote is left."""
        if self.lacking:
            raise ValueError("; ".join(self.lacking))
        if not self.kept.any():
            raise ValueError(f"none of the {self.kept.size} quotes is usable: {self.reasons()}")
