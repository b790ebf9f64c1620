"""What is measured on each case."""

import time
from typing import NamedTuple

import jax
import numpy as np

import ftm_jax as ftm

from .families import FAMILIES


class Row(NamedTuple):
    error: float
    bound: float  # the estimate or the tolerance
    telling: bool  # whether the error is past rounding and the reference's own

    @property
    def failed(self):
        """Whether the solve, or its estimate, gave no finite number."""
        return not np.isfinite([self.error, self.bound]).all()


class Summary(NamedTuple):
    raised: int  # searches that ended in a `ToleranceError`
    failed: int
    covered: float  # the share of results within their bounds, which a failed one is not
    errors: np.ndarray  # of the results that did not fail
    ratios: np.ndarray  # of bound to error, where the error is telling


def _drawn(name, cases, seed):
    rng = np.random.default_rng([seed, *name.encode()])
    for _ in range(cases):
        yield FAMILIES[name].draw(rng), jax.random.key(rng.integers(2**31))


def _rows(case, value, bound, rounding=0.0):
    """One for each price of a book, whether or not its solve has failed."""
    errors, unknown = np.abs(value - case.truth), case.known_to * np.abs(case.truth)
    telling = errors > np.maximum(np.asarray(rounding), 3 * unknown)
    errors = np.where(telling, errors, np.maximum(errors - unknown, 0))
    rows = zip(*map(np.ravel, np.broadcast_arrays(errors, bound, telling)), strict=True)
    return [Row(*row) for row in rows]


def estimates(name, cases, seed):
    method = FAMILIES[name].method
    for case, key in _drawn(name, cases, seed):
        estimate = case.estimate(method, key=key)
        yield from _rows(case, case.value(method, key=key), estimate.total, estimate.rounding)


def tolerances(name, cases, seed):
    """From the family's finest to 1e-2 of the result. None stands for a `ToleranceError`."""
    shares = np.geomspace(FAMILIES[name].finest, 1e-2, cases)
    for (case, key), share in zip(_drawn(name, cases, seed), shares, strict=True):
        tolerance = share * np.abs(case.truth).min()
        try:
            yield from _rows(case, case.value(key=key, tolerance=tolerance), tolerance)
        except ftm.ToleranceError as error:
            print(f"{name}, to {share:.0e}: {error}", flush=True)
            yield None


def run_family(options, name):
    """A family's rows and seconds, by the command line's options."""
    jax.config.update("jax_enable_x64", not options.single)
    study, start = tolerances if options.tolerances else estimates, time.monotonic()
    rows = list(study(name, options.cases, options.seed))
    jax.clear_caches()  # XLA cannot hold the programs of all the families
    return rows, time.monotonic() - start


def summary(rows):
    results = [row for row in rows if row is not None]
    finite = [row for row in results if not row.failed]
    errors, bounds, telling = np.array(finite, float).reshape(-1, 3).T
    return Summary(
        raised=len(rows) - len(results),
        failed=len(results) - len(finite),
        covered=np.sum(errors <= bounds) / len(results) if results else np.nan,
        errors=errors,
        ratios=bounds[telling > 0] / errors[telling > 0],
    )
