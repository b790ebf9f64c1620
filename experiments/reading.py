"""The CPU time of `read_quotes` and the peak memory that it adds, on synthetic files.

    python -m experiments.reading [--rows COUNT]

Each file is read in a new process, so that no earlier peak hides its own.
"""

import argparse
import csv
import datetime
import math
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import openpyxl
from rich.console import Console

import ftm_jax as ftm

from ._study import table
from .make_synthetic_chain import DATE, SPOT, price
from .race.measure import peak_memory

HEADER = ["quote_date", "spot", "expiry", "type", "strike", "bid", "ask", "volume", "open_interest"]
FILES = {
    "CSV, 9 columns": ("plain.csv", False),
    "The same, with a symbol in each row": ("symbols.csv", True),
    "xlsx, 9 columns": ("plain.xlsx", False),
}
_EXPIRIES = 100


def rows(count: int, symbols: bool) -> Iterator[list[Any]]:
    """A header, and calls and puts with weekly expiries, of which no two are the same option."""
    yield HEADER + ["symbol"] * symbols
    strikes = math.ceil(count / (2 * _EXPIRIES))
    for n in range(count):
        week, place = divmod(n // 2, strikes)
        days, strike = 30 + 7 * week, round(70 + 60 * (place + 0.5) / strikes, 2)
        expiry, (kind, sign) = DATE + datetime.timedelta(days), (("C", 1), ("P", -1))[n % 2]
        value = price(sign, strike, days / 365)
        bid, ask = round(max(value - 0.05, 0), 2), round(value + 0.05, 2)
        symbol = f"XYZ{expiry:%y%m%d}{kind}{round(1000 * strike):08}"
        yield [DATE, SPOT, expiry, kind, strike, bid, ask, n % 997, n % 9973] + [symbol] * symbols


def write(path: Path, lines: Iterator[list[Any]]) -> None:
    if path.suffix == ".csv":
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(lines)
        return
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for line in lines:
        sheet.append(line)
    book.save(path)


def read(path: Path) -> list[str]:
    reader = ftm.read_quotes
    memory, start = peak_memory(), time.process_time()
    quotes = reader(path)
    seconds, added = time.process_time() - start, peak_memory() - memory
    return [f"{len(quotes):,}", f"{seconds:.2f}", f"{added:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000, help="(default: %(default)s)")
    count = parser.parse_args().rows
    if not 1000 <= count <= 1_000_000:
        parser.error(f"--rows must be from 1,000 to 1,000,000, got {count:,}")
    lines = []
    for title, (name, symbols) in FILES.items():
        with TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
            path = Path(folder, name)
            write(path, rows(count, symbols))
            lines.append([title, *pool.submit(read, path).result()])
    headings = "File", "Quotes", "CPU seconds", "Added MB"
    Console().print(table(f"Reading {count:,} rows", headings, lines))


if __name__ == "__main__":
    main()
