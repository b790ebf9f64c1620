"""The race's rules and report, on made-up results. No contestant is run."""

import pytest

from experiments.race import judge, plot, report
from experiments.race.measure import Job, measure
from experiments.race.problems import OURS, Rung
from experiments.race.references import Reference
from experiments.race.results import Contest, Entry, Point, Result, load, merge


def point(error, warm, cold=0.5, **more):
    return Point("a setting", error, warm, 100.0, cold=cold, **more)


OUR = Entry([point(5e-5, 0.002, cold=2.0)])
SLOW, QUICK = Entry([point(5e-5, 0.1), point(1e-5, 0.2)]), Entry([point(5e-5, 0.001)])


def result(row, *contests):
    return Result(row, "A title", "a formula", list(contests), Entry([point(1e-7, 0.03)]))


def test_a_lucky_setting_does_not_count_and_the_best_ladder_does():
    first = [point(1e-6, 1), point(1e-3, 2), point(5e-5, 4)]
    assert Entry(first).reached(1e-4).warm == 4
    assert Entry([*first, point(1e-4, 3, ladder=1)]).reached(1e-4).warm == 3


@pytest.mark.parametrize(
    ("ours", "theirs", "cells"),
    [
        (OUR, SLOW, "100 ms / 500 ms | 2.0 ms / 2.0 s | 50× / 0.25× | 30 ms / 500 ms, 1e-7"),
        (OUR, Entry([point(1e-2, 0.1)]), "only 1e-2 in 100 ms | 2.0 ms / 2.0 s | >50× / >0.25×"),
        (Entry([point(2e-4, 0.002)]), SLOW, "500 ms | only 2e-4 in 2.0 ms | – / –"),
        (Entry([], "ToleranceError after 9 s: why"), SLOW, "ToleranceError after 9 s | –"),
        (OUR, Entry([point(1e-2, 0.1)], "failed: why"), "failed | 2.0 ms / 2.0 s | –"),
        (OUR, Entry([], "skipped: why"), "skipped | 2.0 ms / 2.0 s | –"),
    ],
)
def test_the_summary(ours, theirs, cells):
    results = [result("basket", Contest("sobol", 1e-4, ours, theirs))]
    assert cells in report.markdown(results)
    plot.figure(results)


def test_the_plot_takes_the_fastest_peer():
    both = result("basket", Contest("sobol", 1e-4, OUR, SLOW), Contest("choi", 1e-4, OUR, QUICK))
    assert plot.hardest(both).peer == "choi"


def test_results_are_merged_by_row(tmp_path):
    path = tmp_path / "race.json"
    asian, old, new = (
        result(row, Contest("sobol", 1e-4, OUR, theirs))
        for row, theirs in (("asian", SLOW), ("basket", SLOW), ("basket", QUICK))
    )
    for each in (asian, old, new):
        merge(path, each)
    assert load(path) == [new, asian]
    path.write_text('{"rows": []}')
    with pytest.raises(ValueError, match="--name"):
        load(path)


@pytest.mark.parametrize(("ended", "sought"), [(1e-4, 1e-4), (1e-2, 3e-4)])
def test_we_must_reach_the_smaller_of_the_deep_peers_errors(monkeypatch, ended, sought):
    asked = []

    def enter(job, options):
        if job.contestant != OURS:
            return Entry([point(1e-6, 100, cold=105), point(ended, 295, cold=300)])
        asked.append(job.error)
        return Entry([point(1e-5, 0.1, cold=10)])

    monkeypatch.setattr(judge, "_enter", enter)
    monkeypatch.setattr(judge, "reference", lambda row: Reference([1.0], [1.0], "a formula"))
    found = judge.race("hjb", judge.Options(5, 1, "python"))
    assert asked == [None, sought]
    assert "| 2,950× / 30× |" in report.summary([found])


@pytest.mark.parametrize("random", [False, True])
def test_only_a_random_method_gets_other_seeds(random):
    job = Job("basket", OURS, [1.0], [1.0], 1e-4, 5, 1)
    assert (measure(job, Rung("", lambda seed: 1.0 + seed, random)).error > 0) == random
