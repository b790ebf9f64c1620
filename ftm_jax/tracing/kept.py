"""The compiled programs that a process keeps.

Each kernel of a program maps some memory, and XLA aborts once Linux allows no more mappings. JAX
keeps every program of a jitted function, so here each program has a function of its own.
"""

import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

MOST_KEPT = 512  # which bounds their memory where mappings have no limit
_OF_MAPPINGS = 0.7  # the rest is for the next program, and for the user's own

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def program_for(key: Hashable, make: Callable[[], Any]) -> Any:
    """The jitted function that was made for this key, unless it has gone long unused."""
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
        if len(_programs) >= MOST_KEPT or _is_short_of_mappings():
            _forget(len(_programs) // 2)
        program = _programs[key] = make()
        return program


def _forget(number: int) -> None:
    for _ in range(number):
        _programs.popitem(last=False)[1].clear_cache()
    gc.collect()


def _is_short_of_mappings() -> bool:
    try:
        most = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _OF_MAPPINGS * most
    except OSError:
        return False
