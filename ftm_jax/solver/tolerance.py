"""The search for a method whose estimated error is within a tolerance.

Each round solves and estimates, and compiles for that. The sizes that it tries are on fixed
ladders, so that other numbers and tolerances mostly find their programs compiled.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from math import ceil, exp, inf, log
from typing import NamedTuple

import numpy as np

from .._numerics import halve
from ..engines.status import Status
from ..equation.problem import Problem
from ..tracing.compiling import timed
from .error import Assessment
from .goal import Found, Goal
from .method import Method, Plan
from .refinement import in_space

Progress = Callable[[str], None]
Levels = dict[str, int]  # for each part of the error, how many rungs its size climbs

SECONDS, ROUNDS = 600, 7
# About the least error of a default method, as a share of the size of ξ: on nodes, by the number of
# states, and otherwise. A tolerance so many times that starts so many rungs below the default.
_FINEST_ON_NODES, _FINEST = {1: 1e-8, 2: 1e-7}, 1e-5
# The same on the grid, as measured on the race's contracts, without and with early exercise. There
# the error goes as the cube of the sizes, so the first round can aim at the tolerance itself.
_FINEST_ON_GRID, _MOST_RUNGS = {False: 1.2e-8, True: 1e-7}, 5
_LEAST_STEPS = {False: 3, True: 6}  # with fewer, the same contracts took another round
_CHEAPER: tuple[tuple[int, dict[str, float]], ...] = (
    (100, {"sampling": -3, "time": -2, "truncation": -2}),
    (10, {"sampling": -3, "time": -1, "truncation": -1}),
)
_AIM = 0.7  # of the tolerance
_FAR = 4  # times the tolerance
_HOPELESS = 30  # times the work that the budget has room for
_CURABLE = (Status.OK, Status.STEP_TOO_LONG, Status.SHIFT_TOO_LARGE)  # by larger sizes
_REMEDIES = {
    "sampling": "the points",
    "time": "the steps",
    "truncation": "the order, or in FeatureChaos the features",
}


class _Round(NamedTuple):
    plan: Plan
    levels: Levels  # above the first round's
    assessment: Assessment
    compiling: float
    running: float

    def worst(self, part: str) -> float:
        """Over a book, or the components of y."""
        return float(np.nan_to_num(getattr(self.assessment.error, part), nan=inf, posinf=inf).max())

    @property
    def lasting(self) -> float:
        """The error that more steps do not remove."""
        return self.worst("truncation") + self.worst("sampling")

    def outmatched(self, goal: Goal) -> bool:
        """Whether its space or the reach of its nodes, and not noise, keeps it far off."""
        noisy = not self.plan.sampler.exact and self.worst("truncation") < self.worst("sampling")
        return not noisy and self.lasting > _FAR * goal.tolerance

    @property
    def status(self) -> int:
        return int(np.max(np.abs(self.assessment.status)))


def search(goal: Goal, assess: Callable[[Plan], Assessment], tell: Progress | None = None) -> Found:
    least, dtype = float(np.max(goal.least)), goal.problem.dtype
    # The least error is found on a few long steps, in which Euler's paths may explode.
    if goal.tolerance < least and goal.problem.forward.process().steady:
        raise ValueError(
            f"tolerance {goal.tolerance:.2g} is below what {dtype} allows here, about {least:.1g}"
            + _advice(dtype)
        )
    deadline, size = time.monotonic() + SECONDS, least / float(np.finfo(dtype).eps)

    def tried(plan: Plan, levels: Levels) -> _Round:
        return _Round(plan, levels, *timed(partial(assess, plan)))

    def begun(plan: Plan) -> list[_Round]:
        start, levels = _start(goal, plan, size), dict.fromkeys(_REMEDIES, 0)
        first = tried(start, levels)
        # A cheap start may fail in any way, which says nothing of the equation.
        return [
            tried(plan, levels) if first.status not in _CURABLE and start is not plan else first
        ]

    rounds, others, tell = begun(goal.plans[0]), goal.plans[1:], tell or (lambda text: None)
    earlier: list[_Round] = []
    while (total := (last := rounds[-1]).worst("total")) > goal.tolerance:
        seconds = deadline - time.monotonic()
        # Steps that are too long can also end in an overflow, as rounding has it.
        unstable = any(each.status == Status.STEP_TOO_LONG for each in earlier + rounds)
        curable = last.status in _CURABLE or (unstable and last.status == Status.NOT_FINITE)
        step = _next(goal, rounds, seconds) if curable else "failed"
        stuck = isinstance(step, str)
        if others and (stuck or last.outmatched(goal)) and last.compiling + last.running < seconds:
            tell(f"The error is {total:.2g}; trying another space")
            other = begun(others.pop(0))
            earlier += rounds + other
            if (
                stuck
                or other[0].lasting <= last.lasting
                or other[0].worst("total") <= goal.tolerance
            ):
                rounds = other
        elif isinstance(step, str):
            return _best(goal, earlier + rounds, step)
        else:
            tell(f"The error is {total:.2g}; refining (round {len(rounds) + 1})")
            plan, rungs = step
            rounds += [tried(plan, {p: n + rungs.get(p, 0) for p, n in last.levels.items()})]
    return Found(rounds[-1].plan.method(), rounds[-1].assessment)


def _start(goal: Goal, plan: Plan, size: float) -> Plan:
    """The looser the tolerance, the smaller the sizes that its user left out."""
    given, finest = goal.given or Method(), _FINEST
    sizes = {"sampling": given.sampler, "time": given.steps, "truncation": given.space}
    if plan.sampler.exact:
        finest = _FINEST_ON_NODES.get(goal.problem.states, finest)
    else:  # the order is low already
        del sizes["truncation"]
    levels = next((x for times, x in _CHEAPER if goal.tolerance > times * finest * size), {})
    if plan.on_nested_grids(goal.problem) and size > 0:
        exercises = goal.problem.has_continuous_event
        spare = log(goal.tolerance / (_FINEST_ON_GRID[exercises] * size), 2**1.5)
        rungs = int(np.clip(np.floor(spare), 0, _MOST_RUNGS))
        # The default has steps to spare, for the greeks. With half as many, they still make
        # the smaller part of a price's error.
        fewest = min(log(_LEAST_STEPS[exercises] / plan.count, 2), 0)
        levels = {"time": max(-rungs / 2 - (rungs > 0), fewest), "truncation": -rungs}
    for part in (part for part, own in sizes.items() if own is None and part in levels):
        plan = _resized(goal.problem, plan, {part: levels[part]}) or plan
    return plan


def _resized(problem: Problem, plan: Plan, levels: Mapping[str, float]) -> Plan | None:
    """A rung doubles the steps or the points, and two double the order. None past the limits."""
    steps = levels.get("time", 0)  # which may be a fraction, at the start of a search
    order, points = (int(levels.get(part, 0)) for part in ("truncation", "sampling"))
    try:
        plan = replace(plan, sampler=plan.space.resampled(plan.sampler, points))
        plan = in_space(plan, plan.space.resized(order)) if order else plan
        times = plan.times
        for _ in range(0 if times is None else int(steps)):
            times = halve(times)  # type: ignore[arg-type]
        count = max(ceil(round(plan.count * 2.0**steps, 6)), min(plan.count, problem.periods))
        scheme = plan.scheme.continued() if steps > 0 else plan.scheme
        plan = replace(plan, count=count, times=times, scheme=scheme)
        plan.method()
        plan.check(problem)
    except ValueError:
        return None
    return plan


def _gain(rounds: list[_Round], part: str) -> float:
    """The logarithm of what a rung divides a part by: as seen so far, but near what is usual."""
    last = rounds[-1]
    of_order = 2 if last.plan.sampler.exact else 1.5
    usual = log(2) * {"sampling": 0.8, "time": last.plan.scheme.order, "truncation": of_order}[part]
    earlier = [r for r in rounds if r.levels[part] < last.levels[part] and r.worst(part) < inf]
    if not earlier or not 0 < last.worst(part) < inf or not earlier[-1].worst(part):
        return usual
    seen = log(earlier[-1].worst(part) / last.worst(part))
    return float(np.clip(seen / (last.levels[part] - earlier[-1].levels[part]), usual / 3, usual))


def _wanted(goal: Goal, rounds: list[_Round]) -> Levels:
    """For the largest parts, the rungs that should bring the total within the tolerance."""
    last, room = rounds[-1], _AIM * goal.tolerance - rounds[-1].worst("rounding")
    parts = {part: last.worst(part) for part in _REMEDIES}
    if not last.plan.sampler.exact:  # the points' noise shows in the other parts too
        noisy = [part for part in parts if parts[part] <= parts["sampling"]]
        parts["sampling"] = sum(parts.pop(part) for part in noisy)
    levels = {}
    for rank, part in enumerate(sorted(parts, key=parts.__getitem__)):
        share = room / (len(parts) - rank)
        left = parts[part]
        if left > share or rank == len(parts) - 1:
            gain = _gain(rounds, part)
            levels[part] = max(ceil(log(left / share) / gain), 1) if left < inf else 2
            left = min(left * exp(-gain * levels[part]), share)
        room -= left
    return levels


def _next(goal: Goal, rounds: list[_Round], seconds: float) -> tuple[Plan, Levels] | str:
    """The next method and its rungs above the last, or why there is none."""
    last, problem = rounds[-1], goal.problem
    if not last.status and last.worst("rounding") >= _AIM * goal.tolerance:
        return _rounding_less(goal, rounds)
    # Nested grids that disagree may lack cells as well as steps.
    in_space_too = last.status == Status.SHIFT_TOO_LARGE or last.plan.on_nested_grids(problem)
    cures = {"time": 2} | ({"truncation": 2} if in_space_too else {})
    wanted = cures if last.status else _wanted(goal, rounds)
    largest = list(wanted)[-1]
    limit = f"The limit is its {largest} part, which comes from {_REMEDIES[largest]}: "

    def cost(plan: Plan) -> float:
        return last.running * plan.work(problem) / last.plan.work(problem)

    if len(rounds) == ROUNDS:
        return f"{limit}it falls too slowly for {ROUNDS} rounds"
    dear = f"{limit}a finer method would not end within {SECONDS} seconds"
    needed = last.running * 2.0 ** min(wanted[largest], 64)
    if last.levels[largest] and needed > _HOPELESS * seconds:
        return dear
    leaps = {"sampling": 6, "time": 4, "truncation": 3 if last.plan.sampler.exact else 1}
    levels = {part: min(rungs, leaps[part]) for part, rungs in wanted.items()}
    while True:
        plan = _resized(problem, last.plan, levels)
        if plan is not None and last.compiling + cost(plan) <= seconds:
            return plan, levels
        # Give up the rung that is of least use, unless one part alone is past its limit.
        spare = [part for part in levels if levels[part] > (part == largest)]
        blocked = [p for p in spare if _resized(problem, last.plan, {p: levels[p]}) is None]
        if not spare:
            return f"{limit}a finer method is past the limits of size" if plan is None else dear
        left = {p: log(last.worst(p)) - (levels[p] - 1) * _gain(rounds, p) for p in spare}
        levels[min(blocked or spare, key=left.__getitem__)] -= 1


def _rounding_less(goal: Goal, rounds: list[_Round]) -> tuple[Plan, Levels] | str:
    """On nodes, a rung less about halves the rounding. That is tried once."""
    last, dtype, rounding = rounds[-1], goal.problem.dtype, rounds[-1].worst("rounding")
    levels = {"truncation": -min(ceil(log(2 * rounding / (_AIM * goal.tolerance), 2)), 4)}
    free = len(rounds) == 1 and (goal.given is None or goal.given.space is None)
    if free and last.plan.on_nodes and (plan := _resized(goal.problem, last.plan, levels)):
        return plan, levels
    return f"The limit is rounding in {dtype}, which adds {rounding:.2g}{_advice(dtype)}"


def _advice(dtype: np.dtype) -> str:
    return "; use double precision" * (dtype == np.float32)


def _best(goal: Goal, rounds: list[_Round], limit: str) -> Found:
    best = min(rounds[::-1], key=lambda each: (each.worst("total"), each.status))
    method, (y0, _, error, _) = best.plan.method(), best.assessment
    if best.status:  # which the solve then reports as it does without a tolerance
        return Found(method, best.assessment)
    place = np.argmax(error.total)
    value = f"{np.ravel(y0)[place]:.10g}" + f" at entry {place}" * (np.size(y0) > 1)
    limit = (
        f"A finer method failed: {Status(rounds[-1].status).message}"
        if limit == "failed"
        else limit
    )
    message = (
        f"tolerance {goal.tolerance:.3g} is not met. The best result is {value}, with an error of "
        f"up to {best.worst('total'):.3g}. {limit}"
    )
    return Found(method, best.assessment, message)
