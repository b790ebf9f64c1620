"""Error estimates and tolerances against independent references, on random cases.

python -m experiments.errors [--tolerances] [--seed 0] [--cases 6] [part of a family's name ...]
"""

import argparse
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from . import measure
from .families import FAMILIES


def _line(name, rows, seconds):
    raised, failed, covered, errors, ratios = measure.summary(rows)
    spread = np.percentile(ratios, (0, 50, 100), method="nearest") if ratios.size else [np.nan] * 3
    error = np.median(errors) if errors.size else np.nan
    figures = "".join(f"{x:9.3g}" for x in (error, *spread))
    counts = f"{len(rows):6}{raised:7}{failed:7}"
    print(f"{name:32}{counts}{covered:9.1%}{figures}{seconds:8.0f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--tolerances", action="store_true", help="in place of the estimates")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cases", type=int, default=6, help="in each family")
    parser.add_argument("--single", action="store_true", help="use single precision")
    parser.add_argument("--jobs", type=int, default=1, help="processes to use")
    options = parser.parse_args()
    print(f"{'':72}{'tolerance' if options.tolerances else 'estimate'} / error")
    print(f"{'family':32} cases raised failed  covered    error    least   median     most seconds")
    names = [name for name in FAMILIES if any(part in name for part in options.names)]
    names = [name for name in names if FAMILIES[name].finest or not options.tolerances]
    groups, began = defaultdict(list), time.monotonic()
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        results = pool.map(partial(measure.run_family, options), names)
        for name, (rows, seconds) in zip(names, results, strict=True):
            _line(name, rows, seconds)
            groups[FAMILIES[name].group] += rows
            groups["all"] += rows
    for group in sorted(groups, key=lambda group: group == "all"):
        _line(group.upper(), groups[group], time.monotonic() - began)


if __name__ == "__main__":
    main()
