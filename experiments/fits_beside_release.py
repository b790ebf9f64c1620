"""First fits by the command, beside those of release 0.2.

    python -m experiments.fits_beside_release FILE [--models NAME ...] [--then FILE] [FLAG ...]

Each tree starts with an empty cache. `--then` names a second file, which is fitted with the cache
that the first has left. Other flags go to `ftm calibrate`.
"""

import argparse
import json
from pathlib import Path
from tempfile import TemporaryDirectory

from .beside_release import RELEASE, ROOT, print_line, run_module, unpack


def fits(tree, files, flags):
    """For each file, the seconds, the share inside the spreads, and the programs compiled."""
    with TemporaryDirectory() as cache:
        for file in files:
            before = len(list(Path(cache).rglob("*-cache")))
            command = "ftm_jax", "calibrate", str(file.resolve()), "--json", *flags
            output, seconds, _ = run_module(tree, cache, *command)
            inside = json.loads(output)["overall"]["inside_spread"]
            yield seconds, inside, len(list(Path(cache).rglob("*-cache"))) - before


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0], allow_abbrev=False)
    parser.add_argument("file", type=Path)
    parser.add_argument("--then", type=Path)
    parser.add_argument("--models", nargs="+", default=["local-vol", "heston"])
    options, flags = parser.parse_known_args()
    files = [file for file in (options.file, options.then) if file]
    print_line("Model", "File", "Seconds, 0.2 and now", "Times as fast", "Inside", "Compiled")
    with TemporaryDirectory() as folder:
        trees = unpack(RELEASE, Path(folder).resolve()), ROOT
        for tree in trees:
            run_module(tree, folder, "compileall", "-q", "ftm_jax")
        for model in options.models:
            runs = [list(fits(tree, files, ["--model", model, *flags])) for tree in trees]
            for file, then, now in zip(files, *runs, strict=True):
                seconds, inside, programs = (
                    f"{a:{form}}, {b:{form}}"
                    for a, b, form in zip(then, now, (".1f", ".1%", "d"), strict=True)
                )
                print_line(model, file.name, seconds, f"{then[0] / now[0]:.1f}", inside, programs)


if __name__ == "__main__":
    main()
