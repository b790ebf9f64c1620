"""Runs the `python` and `sh` blocks of the README and the manual, a page at a time.

A comment after a `print` quotes its output if it holds only numbers, after at most one word.
"""

import os
import re
import subprocess
import sys
from contextlib import nullcontext
from decimal import Decimal
from pathlib import Path

import pytest

from experiments.tutorials import blocks, python_command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"(?<![\w.])(?:-?\d+\.?\d*(?:e[-+]?\d+)?|nan)(?![\w.])"
QUOTING = re.compile(rf"^( *print\()(.*\)  # ((?:[a-z]+ )?\(?(?:{NUMBER}[,) ]*)+))$", re.M)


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
    return result.stdout


def tag_quoted_prints(program):
    """Makes each `print` with a quoted output start its line with the quote, in brackets."""
    tagged = QUOTING.sub(lambda found: f'{found[1]}"<<{found[3]}>>", {found[2]}', program)
    return tagged, [found[3] for found in QUOTING.finditer(program)]


def assert_quoted(quote, printed):
    """The first numbers printed round to those quoted, or are within 0.1% after "about"."""
    word, message = re.match("[a-z]*", quote)[0], f"the page quotes {quote}, and prints {printed}"
    assert word == "about" or word in printed, message
    quoted, numbers = (list(map(Decimal, re.findall(NUMBER, text))) for text in (quote, printed))
    assert len(numbers) >= len(quoted), message
    for expected, got in zip(quoted, numbers, strict=False):
        assert got.is_nan() == expected.is_nan(), message
        if not got.is_nan():
            rounding = Decimal("0.5").scaleb(expected.as_tuple().exponent)
            slack = abs(expected) / 1000 if word == "about" else 0
            assert abs(got - expected) <= max(rounding, slack), message
    assert not any(number.is_nan() for number in numbers[len(quoted) :]), message


def assert_output(output, quotes=()):
    """Every quote is met, and no NaN is printed but those quoted."""
    for quote in quotes:
        tag = rf"^<<{re.escape(quote)}>>(.*)"
        assert_quoted(quote, " ".join(re.findall(tag, output, re.M)))
    assert not re.findall(r"^(?!<<).*\bnan\b.*", output, re.M | re.I)


@pages_with("python")
def test_python_blocks_print_what_they_quote(page, tmp_path):
    *python, program = python_command(page)
    program, quotes = tag_quoted_prints(program)
    assert_output(run([*python, program], tmp_path, quickly=page.name != "README.md"), quotes)


@pages_with("sh")
def test_shell_blocks_run(page, tmp_path):
    assert_output(run(["bash", "-ec", "\n".join(blocks(page, "sh"))], tmp_path))


@pytest.mark.parametrize(
    ("program", "passes"),
    [
        ("print(4.5904)  # 4.590", True),
        ("print(4.5906)  # 4.590", False),
        ("print(-4.59)  # 4.590", False),
        ("print(26.16)  # about 26.15", True),
        ("print(26.2)  # about 26.15", False),
        ("print((3, 5))  # (3, 5)", True),
        ("print((3, 6))  # (3, 5)", False),
        ("print('Array(0.25, dtype=float64)', 1e-05, 7)  # 0.25 1e-5", True),
        ("print(0.25)  # 0.25 0.5", False),
        ("for x in (1, 2):\n    print(x / 3)  # 0.33, 0.67", True),
        ("print('stalled', 0.2)  # converged 0.2", False),
        ("print(7)  # at maturity 1 and strike 100", True),
        ("print([0.2, float('nan')])  # 0.2 nan", True),
        ("print([0.2, float('nan')])  # 0.2", False),
        ("print(float('nan'))  # 0.2", False),
        ("print([0.2, float('nan')])", False),
    ],
)
def test_the_check_of_outputs(program, passes, capsys):
    program, quotes = tag_quoted_prints(program)
    exec(program, {})
    with nullcontext() if passes else pytest.raises(AssertionError):
        assert_output(capsys.readouterr().out, quotes)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
