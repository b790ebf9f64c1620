"""JAX's global settings for one command: device, precision and the compilation cache."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from jax.experimental.compilation_cache import compilation_cache

from ..tracing.cautions import OF_PERCENT
from . import cache, cache_folder, terminal
from .device import running_on, set_until_exit

_CACHE_FAILURE = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.+?)'"
)
_CACHE_HIT = re.compile(r"Persistent compilation cache hit for '.+' with key '(.+)'")


@contextmanager
def configured(
    device: str | None, precision: str | None, *, large: bool = False, programs: bool = False
) -> Iterator[None]:
    """Every setting is put back afterwards, for callers that run the command in their own process.

    A command that keeps `programs` of its own does without JAX's cache, which would hold each a
    second time.
    """
    with ExitStack() as stack:
        platform = stack.enter_context(running_on(device, large))
        # A TPU has no double precision of its own, and lacks some operations in what it emulates.
        precision = precision or ("single" if platform == "tpu" else "double")
        setting = partial(set_until_exit, stack)
        setting("jax_enable_x64", precision == "double")
        stack.callback(compilation_cache.reset_cache)
        compilation_cache.reset_cache()
        folder = stack.enter_context(cache.opened())
        if programs:
            # Source locations make a program larger, and slower to load.
            setting("jax_traceback_in_locations_limit", 0)
        if programs or folder is None:
            setting("jax_enable_compilation_cache", False)
        else:
            setting("jax_compilation_cache_dir", str(folder))
            setting("jax_persistent_cache_min_compile_time_secs", 0.0)
            # JAX's own cap sees only its own entries, and XLA's side caches would escape ours.
            setting("jax_compilation_cache_max_size", -1)
            setting("jax_persistent_cache_enable_xla_caches", "none")
            stack.enter_context(_marking_hits(folder))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("always", _CACHE_FAILURE.pattern)
        warnings.filterwarnings("ignore", OF_PERCENT)  # the command says that in its own terms
        warnings.showwarning = lambda message, *_, **__: _show(str(message), folder)
        try:
            yield
        except ValueError as error:
            error.args = (_reworded(str(error), precision),)
            raise


@contextmanager
def _marking_hits(folder: Path) -> Iterator[None]:
    """JAX tells which of its entries it has used only in its debugging log."""
    logger = logging.getLogger("jax._src.compiler")
    level, shown = logger.level, logger.getEffectiveLevel()

    def notice(record: logging.LogRecord) -> bool:
        if hit := _CACHE_HIT.match(record.getMessage()):
            cache_folder.mark_used(folder / f"{hit[1]}-cache")
        return record.levelno >= shown

    logger.addFilter(notice)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeFilter(notice)


def _reworded(message: str, precision: str) -> str:
    """The solver's account of a failure speaks of equations, and the command has only flags."""
    from ..engines.status import Status

    overflow = (
        "the price overflows; check that the maturity is in years, that vol and the rates are "
        "fractions such as 0.2, and the size of the spot and the strike"
    )
    causes = {
        Status.INVALID_INPUT: "a term of the market or of the contract is out of range",
        Status.NOT_FINITE: overflow + ", or use --precision double" * (precision == "single"),
        Status.STEP_TOO_LONG: "the steps are too long for these rates and this vol, or for so many "
        "jumps; check that they are fractions such as 0.05, and that the maturity is in years, or "
        "give --tolerance",
        Status.SHIFT_TOO_LARGE: "vol is too low beside the drift and the rates for this maturity",
        Status.TAILS_TOO_HEAVY: "vol · √maturity is past about 4, or 2.6 on correlated assets, the "
        "limit for this payoff with two rates, barriers or early exercise; check that vol is a "
        "fraction such as 0.2",
        Status.NO_RANGE: "the market's paths overflow; check that the maturity is in years, and "
        "that the volatilities and the rates are fractions such as 0.2",
        Status.INACCURATE: "the estimate of the error is above 5% of the price; give --tolerance",
        Status.NOT_PARABOLIC: "the market has a negative variance; check its volatilities",
    }
    for status, cause in causes.items():
        message = message.replace(status.message, cause)
    return message


def _show(message: str, folder: Path | None) -> None:
    failure = _CACHE_FAILURE.match(message)
    if failure is None:
        terminal.warn(message)
    elif folder is not None and "FileNotFoundError" not in message:  # evicted, and not damaged
        # JAX compiles anew when an entry is damaged, but stores the result only if it is gone.
        cache_folder.discard(folder, f"{failure[2]}-")
