"""Series that settle at the open of their last day, and not at its close."""

import numpy as np

TRADING_DAY = 6.5 / 24 / 365
# Cboe's and Nasdaq's indices whose monthly options do, and whose other series have longer roots.
_MORNING_INDICES = ("SPX", "NDX", "RUT", "DJX", "VIX")
_SERIES = ("W", "P", "Q", "PM")


def settles_early(
    root: np.ndarray | None, maturity: np.ndarray, expiry: np.ndarray | None
) -> np.ndarray:
    """By its root and its date, or by the root of another series of the same maturity."""
    morning = np.zeros(maturity.size, bool)
    if root is None:
        return morning
    names, which = np.unique(root, return_inverse=True)
    for i, name in enumerate(names.tolist()):
        later = [j for j, other in enumerate(names.tolist()) if _opens(name, other)]
        morning |= (which == i) & np.isin(maturity, maturity[np.isin(which, later)])
        if expiry is not None and name.endswith(" AM"):
            morning |= which == i
        elif expiry is not None and name.lstrip("^$._") in _MORNING_INDICES:
            # Some vendors give all series the index's root. Before a holiday it is the Thursday.
            friday = np.busday_offset(expiry.astype("M8[M]").astype("M8[D]"), 2, "forward", "Fri")
            monthly = (expiry == friday) | (expiry == friday - 1) & _is_closed(friday)
            morning |= (which == i) & (monthly | name.endswith("VIX"))
    return morning


def _is_closed(friday: np.ndarray) -> np.ndarray:
    """The holidays that can fall on a third Friday: Good Friday, and Juneteenth since 2022."""
    from dateutil.easter import easter

    years = np.unique(friday.astype("M8[Y]").astype(int) + 1970).tolist()
    days = [np.datetime64(easter(year)) - 2 for year in years]
    days += [np.datetime64(f"{year}-06-{day}") for year in years if year > 2021 for day in (18, 19)]
    return np.isin(friday, np.array(days, "M8[D]"))


def _opens(root: str, other: str) -> bool:
    """The plain root of an index settles in the morning: SPX beside SPXW, NDX beside NDXP."""
    if root.endswith("AM") and other.endswith("PM"):
        return True
    return other in (root + ending for ending in _SERIES)


def is_series_of(root: str, stem: str) -> bool:
    """By the names alone. HPQ is not one of HP."""
    return len(stem) > 2 and root in (stem + ending for ending in _SERIES)
