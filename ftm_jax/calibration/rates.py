"""One plausible curve of rates, through discount factors that each expiry gives only roughly.

The rate between two close expiries is a small difference over a short time, so it magnifies their
noise. It is taken for a random walk, and the curve is its likeliest path given the expiries.
"""

import numpy as np

from .layout import ByExpiry

MOST_RATE_ERROR = 0.02
_WALK = 0.02  # the deviation of a year's change of the forward rate, as in a year of tightening
_JUMP, _DEVIATIONS = 0.01, 4  # a plausible change is one jump, and so many deviations of the walk
# Errors of a log discount factor that the scatter of its pairs does not show, in the order that
# they are tried. Series that were quoted minutes apart differ by 4e-3 in a real chain.
_HIDDEN = (0, *np.geomspace(1e-5, 0.1, 13))
_EXACT = 1e-9
_NO_RATE = 0.01  # if most are missed by more, they are no discount factors, and the units are wrong


def usable_rates(
    rate: ByExpiry, stderr: ByExpiry, maturity: ByExpiry, smooth: bool
) -> tuple[ByExpiry, ByExpiry, list[str]]:
    """With their errors, which are NaN where the other expiries decide, and notes.

    Rates that are plausible as they are stay. Unless the others may be `smooth`, only those
    that an expiry leaves open are replaced.
    """
    good, seen = (
        np.isfinite(rate) & ~(stderr > MOST_RATE_ERROR),
        np.isfinite(rate) & ~np.isinf(stderr),
    )
    stderr, known = np.where(good, stderr, np.nan), np.nan_to_num(stderr[seen])
    if not good.any() and np.sum(known**-2) < MOST_RATE_ERROR**-2:
        note = (
            f"The quotes do not determine the rate to within {MOST_RATE_ERROR:.0%}, so it is "
            "assumed to be 0, not fitted. Give the rate if you know it."
        )
        return np.zeros_like(rate), stderr, [note]
    own = np.diff(rate * maturity, prepend=0) / np.diff(maturity, prepend=0)
    if good.all() and _is_plausible(maturity, own):
        return rate, stderr, []
    growth, error = (rate * maturity)[seen], known * maturity[seen] + _EXACT
    for hidden in _HIDDEN:
        forwards = _likeliest(maturity, seen, growth, np.hypot(error, hidden))
        if not smooth or _is_plausible(maturity, forwards):
            break
    fitted = np.cumsum(forwards * np.diff(maturity, prepend=0)) / maturity
    misses = (np.abs(fitted - rate) * maturity)[good]
    if not smooth or (misses.size and np.median(misses) > _NO_RATE):
        fitted = np.where(good, rate, fitted)
    notes = []
    if not good.all():
        notes.append(
            f"At {np.sum(~good)} of {len(good)} expiries the quotes do not determine the rate to "
            f"within {MOST_RATE_ERROR:.0%}, so those take it from all expiries together."
        )
    if (moved := np.abs(fitted - rate)[good].max(initial=0)) > _JUMP / 10 and hidden:
        notes.append(
            "The expiries' own rates would make the rate between them implausible, so they are "
            f"smoothed, by up to {moved:.1%}. The dividend yield keeps each forward as it is."
        )
    return fitted, stderr, notes


def _steps(maturity: ByExpiry) -> np.ndarray:
    """The deviation of the change from each period's rate to the next."""
    periods = np.diff(maturity, prepend=0)
    return _WALK * np.sqrt((periods[1:] + periods[:-1]) / 2)


def _is_plausible(maturity: ByExpiry, forwards: ByExpiry) -> bool:
    return bool(np.all(np.abs(np.diff(forwards)) <= _JUMP + _DEVIATIONS * _steps(maturity)))


def _likeliest(
    maturity: ByExpiry, seen: np.ndarray, growth: np.ndarray, error: np.ndarray
) -> ByExpiry:
    """The rate in each period. An expiry far from it loses weight, as under Cauchy's loss."""
    one = np.eye(len(maturity))
    sums = (np.tri(len(maturity)) * np.diff(maturity, prepend=0))[seen]
    walk, scale = np.diff(one, axis=0) / _steps(maturity)[:, None], error
    for _ in range(5):
        system = np.vstack([sums / scale[:, None], walk])
        forwards = np.linalg.lstsq(system, np.pad(growth / scale, (0, len(walk))), rcond=1e-15)[0]
        scale = np.hypot(error, (sums @ forwards - growth) / 2)
    return forwards
