"""The timer that the studies share."""

import time
from collections.abc import Callable
from typing import Any

import jax


def timed(task: Callable[[], Any]) -> tuple[Any, float]:
    """Its result, and the seconds until that is ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(task())
    return result, time.perf_counter() - start


def seconds(task: Callable[[], Any]) -> float:
    return timed(task)[1]
