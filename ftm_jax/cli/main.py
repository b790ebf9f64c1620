"""The `ftm` command. Nothing here imports JAX, so help and mistakes in flags answer at once."""

import ctypes
import gc
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from .. import __version__
from . import terminal
from .calibrate import calibrate
from .hedge import hedge
from .price import price
from .risk import risk
from .xva import xva

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130
_M_TOP_PAD, _M_MMAP_THRESHOLD = -2, -3

app = typer.Typer(
    help="Price, hedge and calibrate options, and report a portfolio's risk and adjustments.",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"ftm {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Holds the flags that come before any command."""


for command in (price, hedge, calibrate, risk, xva):
    app.command()(command)


def run(arguments: Sequence[str]) -> int:
    """Runs one command line and returns its exit status. A failure is one line on stderr."""
    try:
        command = typer.main.get_command(app)
        return command.main(list(arguments) or ["--help"], "ftm", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("FTM_TRACEBACK"):
            raise
        # The class of a usage error belongs to click in some releases of typer, and not in others.
        if hasattr(error, "format_message"):
            terminal.tell("error", error.format_message())
            return _MISUSED
        terminal.tell("error", _cause(error))
        return _FAILED


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | TypeError):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; use fewer contracts, assets, dates or greeks"
    return f"{type(error).__name__}: {error} (FTM_TRACEBACK=1 shows where)"


def _grow_heap_in_large_steps() -> None:
    """Loading a program makes many small objects, and glibc would ask the kernel page by page."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_TOP_PAD, 64 << 20)
            mallopt(_M_MMAP_THRESHOLD, 32 << 20)  # which the first call stops from rising by itself


def main() -> NoReturn:
    # Importing and tracing make many objects and little garbage.
    gc.set_threshold(500_000)
    # NumPy has no large products to do here, and its idle threads would spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _grow_heap_in_large_steps()
    status = run(sys.argv[1:])
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except OSError:
        status = status or _FAILED
    # An orderly exit would take JAX apart, and after Ctrl-C wait for the compiler to finish.
    os._exit(status)
