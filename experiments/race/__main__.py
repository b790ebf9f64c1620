"""Race ftm-jax against its peers: the time to reach an error, against an independent reference.

    python -m experiments.race [ROW ...] [--deep-python PATH]

The peers are optional. QuantLib comes with the `test` extra. deep-fbsde-nn needs Python 3.12 and
PyTorch, so install it in an environment of its own and give that environment's Python.
"""

import argparse
import os
import sys

from experiments._study import OUTPUT

from .judge import Options, race
from .problems import ROWS
from .report import save, summary


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.race",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"by default all of: {', '.join(ROWS)}")
    add("--deep-python", metavar="PATH", help="a Python that has deep-fbsde-nn")
    add(
        "--deep-cap",
        type=float,
        default=30,
        metavar="SECONDS",
        help="training time for each problem, or inf; the rest is projected (default: %(default)s)",
    )
    add(
        "--cap",
        type=float,
        default=12,
        metavar="SECONDS",
        help="time for another peer's ladder on each row, roughly (default: %(default)s)",
    )
    add("--seeds", type=int, default=5, help="the fewest for a random method (default: 5)")
    add("--name", default="race", help="of the output files (default: race)")
    args = parser.parse_args()
    if unknown := [name for name in args.rows if name not in ROWS]:
        parser.error(f"no row is named {unknown[0]}; choose from {', '.join(ROWS)}")
    if args.seeds < 2 or not (args.cap > 0 and args.deep_cap > 0):
        parser.error("give at least 2 seeds, and positive caps")
    python = args.deep_python
    if python and os.sep in python:
        python = os.path.abspath(python)  # following a link would leave its environment
    options = Options(args.seeds, args.cap, args.deep_cap, python)

    results = []
    try:
        for name in args.rows or ROWS:
            results.append(race(name, options))
            print(f"{name}: {results[-1].seconds:.0f} s", file=sys.stderr)
    finally:
        if results:
            save(args.name, results)
            print(f"{summary(results)}\n\nSaved {OUTPUT / args.name}.md, .json and .png")
    troubles = [entry.trouble or "" for result in results for entry in result.entries.values()]
    sys.exit(int(any(trouble.startswith("failed") for trouble in troubles)))


if __name__ == "__main__":
    main()
