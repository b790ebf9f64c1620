"""The derivatives of a solution that automatic differentiation cannot get right."""

from typing import Any

from .._inputs import concrete
from ..tracing.cautions import Hazard, hazards
from ..tracing.functions import Known, Traced, traced_in
from .problem import Problem

_DECLARE = ("Give it a method `kinks` that returns numbers that are 0 there",) * 2
_SMOOTH = ("Smooth it, or difference the results",) * 2
_IN_TERMINAL = ("Move it into the terminal value, and declare its kinks",) * 2
_AVERAGE = (_SMOOTH[0], "Write max(u, 0) as ftm.positive_part(u)")


def of_terminal(fn: Traced, name: str, moving_x: Any = ()) -> list[Hazard]:
    """The density of a Gaussian process carries derivatives in its parameters, but not in fn's."""
    return [] if fn.declares else hazards(fn, name, _DECLARE, moving_x)


def of_problem(problem: Problem) -> list[Hazard]:
    t = (problem.horizon, problem.dates)
    x = (t, problem.forward, problem.affine["b"])
    unheld: Any = () if problem.forward.gaussian else x
    start = None if problem.seen is None else concrete(problem.seen)
    if start is not None and start[0] == 0:  # x(0) has no density
        unheld = (unheld, problem.forward.x0)

    def users(*functions: Known | Any) -> list[Traced]:
        """The library's own, which may hold a user's, look after their kinks."""
        return [each for fn in functions for each in traced_in(fn) if each is fn]

    found = [h for fn in users(problem.terminal) for h in of_terminal(fn, "terminal", unheld)]
    for name, functions, remedies, feeding in (
        ("the drift or diffusion", traced_in(problem.forward), _SMOOTH, (t, x)),
        ("a or b", traced_in(problem.affine), _SMOOTH, (t,)),
        ("the driver", users(problem.remainder), _AVERAGE, (t, x, problem, problem)),
        ("an event", users(*(event.fn for event in problem.events)), _AVERAGE, (t, x, problem)),
    ):
        found += [h for fn in functions for h in hazards(fn, name, remedies, *feeding)]
    for event in problem.final_events:  # there, `positive_part` has no cells to be averaged over
        for fn in users(event.fn) if event.times is not None else ():
            name, y = "an event at the horizon", (unheld, problem.terminal)
            found += hazards(fn, name, _IN_TERMINAL, (), unheld, y, averaged=False)[1:]
    return found
