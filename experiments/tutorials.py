"""Redraw the tutorials' plots in docs/, by running the `python` blocks of their pages.

    python -m experiments.tutorials [PAGE ...]

What each page prints is shown too, to compare with the output that the page quotes.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
TUTORIALS = sorted((ROOT / "docs").glob("tutorial-*.md"))


def blocks(page: Path, language: str) -> list[str]:
    """The page's fenced blocks in one language, in order."""
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    # .ci/run itself runs the two commands that make a virtual environment.
    return [block for block in found if not block.startswith("python3 -m venv")]


def python_command(page: Path) -> list[str]:
    """The command that runs a page's `python` blocks as one program, with warnings as errors."""
    return [sys.executable, "-W", "error", "-c", "\n".join(blocks(page, "python"))]


def redraw(page: Path) -> None:
    """Run the page in a scratch folder, so that only a run that passes replaces its plot."""
    plot = page.with_suffix(".png")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "examples").symlink_to(ROOT / "examples")
        if subprocess.run(python_command(page), cwd=folder).returncode:
            sys.exit(f"{page.name} failed, so {plot.name} is left as it was.")
        shutil.copyfile(folder / plot.name, plot)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, default=TUTORIALS, help="default: all")
    for page in parser.parse_args().pages:
        print(f"== {page.name}", flush=True)
        redraw(page)


if __name__ == "__main__":
    main()
