"""Race ftm-jax against its peers: the time to reach an error, against an independent reference.

    python -m experiments.race [ROW ...] [--deep-python PATH] [--chain FILE]
    python -m experiments.race --report

We enter the method that `tolerance=` picks, and the peers their best settings. Each row is saved as
it ends, beside those of earlier runs, so the race can be run a few rows at a time.

The peers are optional. QuantLib comes with the `test` extra. deep-fbsde-nn needs Python 3.12 and
PyTorch, so install it in an environment of its own and give that environment's Python.
"""

import argparse
import os
import sys
from pathlib import Path

from experiments._study import OUTPUT

from .judge import Options, race
from .plot import figure
from .problems import FIT, ROW_NAMES
from .report import markdown, summary
from .results import load, merge


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.race",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("rows", nargs="*", metavar="ROW", help=f"by default all of: {', '.join(ROW_NAMES)}")
    add("--deep-python", metavar="PATH", help="a Python that has deep-fbsde-nn")
    add(
        "--chain",
        type=lambda text: Path(text).absolute(),
        action="append",
        default=[],
        metavar="FILE",
        help=f"quotes that need no flags, for {FIT} in place of the synthetic ones; repeatable",
    )
    add(
        "--cap",
        type=float,
        default=12,
        metavar="SECONDS",
        help="time for each ladder of a peer's settings, roughly (default: %(default)s)",
    )
    add("--seeds", type=int, default=5, help="the fewest for a random method (default: 5)")
    add("--name", default="race", help="of the output files (default: race)")
    add("--report", action="store_true", help="run nothing: report the rows that are saved")
    args = parser.parse_args()
    if unknown := [name for name in args.rows if name not in ROW_NAMES]:
        parser.error(f"no row is named {unknown[0]}; choose from {', '.join(ROW_NAMES)}")
    if args.seeds < 2 or not args.cap > 0:
        parser.error("give at least 2 seeds, and a positive cap")
    if args.report and args.rows:
        parser.error("--report takes no rows, as it reports all that are saved")
    args.rows = [] if args.report else args.rows or ROW_NAMES
    if args.chain and FIT not in args.rows:
        parser.error(f"--chain is for the row {FIT}; add that row")
    if missing := [path for path in args.chain if not path.is_file()]:
        parser.error(f"--chain {missing[0]} is not a file")
    if args.deep_python and os.sep in args.deep_python:
        # Following a link would leave its environment.
        args.deep_python = os.path.abspath(args.deep_python)
    args.saved = OUTPUT / f"{args.name}.json"
    try:
        if not load(args.saved) and args.report:
            parser.error(f"{args.saved} has no results; run some rows first")
    except ValueError as error:
        parser.error(str(error))
    return args


def _publish(saved: Path) -> None:
    results = load(saved)
    saved.with_suffix(".md").write_text(markdown(results), encoding="utf-8")
    figure(results).savefig(saved.with_suffix(".png"), dpi=150)


def main() -> None:
    args = _arguments()
    options, failed = Options(args.seeds, args.cap, args.deep_python), False
    for name in args.rows:
        for chain in args.chain if name == FIT and args.chain else [None]:
            result = race(name, options, chain)
            merge(args.saved, result)
            _publish(args.saved)
            print(f"{result.row}: {result.seconds:.0f} s", file=sys.stderr)
            failed |= any((entry.trouble or "").startswith("failed") for entry in result.entries())
    if args.report:
        _publish(args.saved)
    print(f"{summary(load(args.saved))}\n\nSaved {args.saved.with_suffix('')}.md, .json and .png")
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
