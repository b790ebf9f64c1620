"""Runs the `python` and `sh` blocks of the README and the manual, a page at a time.

A page quotes output in two ways, and both are compared with what is printed, to the digits quoted.

- A comment after a `print` quotes its first numbers, if it holds only numbers after at most a word.
- A `text` block straight after a block of code quotes all that the code prints. In it, `...` stands
  for anything, such as a time or some rows.

A NaN fails wherever it is printed, unless a comment quotes it.
"""

import os
import re
import subprocess
import sys
from contextlib import nullcontext
from decimal import Decimal
from pathlib import Path

import pytest

from experiments.tutorials import examples

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"(?<![\w.])(?:-?\d+\.?\d*(?:e[-+]?\d+)?|nan)(?![\w.])"
QUOTING = re.compile(rf"^( *print\()(.*\)  # ((?:[a-z]+ )?\(?(?:{NUMBER}[,) ]*)+))$", re.M)
TAG = re.compile(r"^<<.*?>>", re.M)
TOKEN = re.compile(rf"\.\.\.|{NUMBER}|─+|\w+|\S")
END = "<end of block>"
INSTALLING = re.compile(r"^(?:pip install|python3 -m venv) .*", re.M)  # .ci/run tests that


def pages_with(language):
    chosen = [page for page in PAGES if examples(page, language)]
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


def script(blocks, language):
    """One program that marks the end of each block's output, and tags each quoted `print`."""
    if language == "sh":
        return "".join(f"{INSTALLING.sub('', code)}\necho '{END}'\n" for code, _ in blocks)
    program = "".join(f"{code}\nprint('{END}')\n" for code, _ in blocks)
    return QUOTING.sub(lambda found: f'{found[1]}"<<{found[3]}>>", {found[2]}', program)


def rounds_to(got, expected, slack=0):
    if got.is_nan() or expected.is_nan():
        return got.is_nan() and expected.is_nan()
    rounding = Decimal("0.5").scaleb(expected.as_tuple().exponent)
    return abs(got - expected) <= max(rounding, slack * abs(expected))


def assert_comment(quote, printed):
    """The first numbers printed round to those quoted, or are within 0.1% after "about"."""
    word, message = re.match("[a-z]*", quote)[0], f"the page quotes {quote}, and prints {printed}"
    assert word == "about" or word in printed, message
    quoted, numbers = (list(map(Decimal, re.findall(NUMBER, text))) for text in (quote, printed))
    slack = Decimal("0.001") if word == "about" else 0
    assert len(numbers) >= len(quoted), message
    assert all(rounds_to(*pair, slack) for pair in zip(numbers, quoted, strict=False)), message
    assert not any(number.is_nan() for number in numbers[len(quoted) :]), message


def agrees(got, expected):
    if re.fullmatch(NUMBER, got) and re.fullmatch(NUMBER, expected):
        return rounds_to(Decimal(got), Decimal(expected))
    return got == expected or got[0] == expected[0] == "─"  # a rule is as wide as its table


def assert_text(quote, printed):
    """The words are the same and the numbers round to those quoted, however they are spaced."""
    tokens, reached = TOKEN.findall(printed), {0}  # how many of them the quote may have used up
    for expected in TOKEN.findall(quote):
        if expected == "...":
            reached = set(range(min(reached), len(tokens) + 1))
        else:
            reached = {n + 1 for n in reached if n < len(tokens) and agrees(tokens[n], expected)}
        assert reached, f"the page's {expected!r} is not at its place in:\n{printed}"
    assert len(tokens) in reached, f"the page quotes only the start of:\n{printed}"


def assert_output(blocks, output):
    """Every quote is met, and no NaN is printed but those quoted."""
    for (code, text), printed in zip(blocks, output.split(END)[:-1], strict=True):
        for found in QUOTING.finditer(code):
            lines = re.findall(rf"^<<{re.escape(found[3])}>>(.*)", printed, re.M)
            assert_comment(found[3], " ".join(lines))
        if text:
            assert_text(text, TAG.sub("", printed))
    assert not re.findall(r"^(?!<<).*\bnan\b.*", output, re.M | re.I)


@pages_with("python")
def test_python_blocks_print_what_they_quote(page, tmp_path):
    blocks = examples(page, "python")
    command = [sys.executable, "-W", "error", "-c", script(blocks, "python")]
    assert_output(blocks, run(command, tmp_path, quickly=page.name != "README.md"))


@pages_with("sh")
def test_shell_blocks_print_what_they_quote(page, tmp_path):
    blocks = examples(page, "sh")
    assert_output(blocks, run(["bash", "-ec", script(blocks, "sh")], tmp_path))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_quote_escapes_the_comparison(page):
    blocks = examples(page, "python") + examples(page, "sh")
    assert page.read_text("utf-8").count("```text") == sum(bool(text) for _, text in blocks)
    for code, _ in blocks:
        for line in re.findall(r"^.*\bprint\(.*# (?:about )?[-(\[]?\d.*", code, re.M):
            assert QUOTING.match(line)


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
def test_the_check_of_comments(program, passes, capsys):
    blocks = [(program, "")]
    exec(script(blocks, "python"), {})
    with nullcontext() if passes else pytest.raises(AssertionError):
        assert_output(blocks, capsys.readouterr().out)


@pytest.mark.parametrize(
    ("quote", "printed", "passes"),
    [
        ("price 24.84\ndelta 0.314", "price   24.8414\ndelta  0.314222", True),
        ("price 24.84", "price 24.8451", False),
        ("price 24.84", "price -24.84", False),
        ("price 24.84", "value 24.84", False),
        ("price 24.84", "price inf", False),
        ("price 24.84", "price nan", False),
        ("price 24.84", "", False),
        ("price 24.84", "price 24.84\ndelta 0.3", False),
        ("error 1e-05", "error 1.4e-05", True),
        ("error 1e-05", "error 1.6e-05", False),
        ("2025-02-21  18.4%", "2025-02-21  18.4%", True),
        ("2025-02-21  18.4%", "2025-02-22  18.4%", False),
        ("───\n1", "─────\n1", True),
        ("took ... s, to 0.5", "took 3.7 s, to 0.5", True),
        ("took ... s, to 0.5", "took 3.7 s, to 0.6", False),
        ("...\nrow 2.0\n...", "row 1.0\nrow 2.0\nrow 3.0", True),
        ("...\nrow 2.5\n...", "row 1.0\nrow 2.0\nrow 3.0", False),
        ("row 2.0\n...\nrow 1.0", "row 1.0\nrow 2.0", False),
        ("price 24.84\n...", "price 24.84\ndelta NaN", False),
    ],
)
def test_the_check_of_text_blocks(quote, printed, passes):
    with nullcontext() if passes else pytest.raises(AssertionError):
        assert_output([("", quote)], f"{printed}\n{END}\n")


@pytest.mark.parametrize(("second", "passes"), [(3, True), (1, False)])
def test_a_text_block_belongs_to_the_code_before_it(second, passes, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```sh\npip install nothing\necho 1\n```\n\n```text\n1\n```\n\nWords.\n\n"
        f"```sh\necho 2\n```\n\n```sh\necho 3\n```\n\n```text\n{second}\n```\n"
    )
    blocks = examples(page, "sh")
    with nullcontext() if passes else pytest.raises(AssertionError):
        assert_output(blocks, run(["bash", "-ec", script(blocks, "sh")], tmp_path))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
