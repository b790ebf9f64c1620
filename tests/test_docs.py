"""Runs the `python` and `sh` blocks of the README and the manual, a page at a time."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.tutorials import blocks, python_command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def pages_with(language):
    chosen = [page for page in PAGES if blocks(page, language)]
    quick = ("README.md", "own-bsde.md")
    chosen = [pytest.param(p, marks=() if p.name in quick else pytest.mark.slow) for p in chosen]
    return pytest.mark.parametrize("page", chosen, ids=lambda page: page.name)


def run(command, folder, quickly=True):
    (folder / "examples").symlink_to(ROOT / "examples")
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "XDG_CACHE_HOME": str(folder / "cache"),
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    }
    if not quickly:
        del environment["JAX_DISABLE_MOST_OPTIMIZATIONS"]
        environment.pop("XLA_FLAGS", None)
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pages_with("python")
def test_python_blocks_run(page, tmp_path):
    run(python_command(page), tmp_path, quickly=page.name != "README.md")


@pages_with("sh")
def test_shell_blocks_run(page, tmp_path):
    run(["bash", "-ec", "\n".join(blocks(page, "sh"))], tmp_path)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
