"""Redraw the tutorials' plots in docs/, by running the `python` blocks of their pages.

    python -m experiments.tutorials [PAGE ...]

What each page prints is shown too, for when the output that it quotes needs mending.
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


def examples(page: Path, language: str) -> list[tuple[str, str]]:
    """The page's fenced blocks in one language, each with any `text` block that follows it."""
    body = r"((?:(?!```).*\n)*)```\n"
    pattern = rf"^```{language}\n{body}(?:\n```text\n{body})?"
    return re.findall(pattern, page.read_text("utf-8"), re.M)


def python_command(page: Path) -> list[str]:
    """The command that runs a page's `python` blocks as one program, with warnings as errors."""
    program = "\n".join(code for code, _ in examples(page, "python"))
    return [sys.executable, "-W", "error", "-c", program]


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
