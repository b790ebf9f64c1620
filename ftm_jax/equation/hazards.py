"""The derivatives of a solution that automatic differentiation cannot get right."""

from typing import Any

from .._inputs import concrete, updated
from ..tracing.cautions import Hazard, hazards
from ..tracing.functions import Traced, traced_in
from ..tracing.known import Known
from .obstacle import Bounds
from .problem import Problem

_DECLARE = ("Give it a method `kinks` that returns numbers that are 0 there",) * 2
_SMOOTH = ("Smooth it, or difference the results",) * 2
_IN_TERMINAL = ("Move it into the terminal value, and declare its kinks",) * 2
_AVERAGE = (_SMOOTH[0], "Write max(u, 0) as ftm.positive_part(u)")


def of_terminal(fn: Traced, name: str, moving_x: Any = ()) -> list[Hazard]:
    """The density of a Gaussian process carries derivatives in its parameters, but not in fn's."""
    return [] if fn.declares else hazards(fn, name, _DECLARE, moving_x)


def of_declared(problem: Problem) -> list[Hazard]:
    """In a space that does not follow the kinks of ξ as they move."""
    fn, moving = problem.terminal, (problem.horizon, problem.forward, problem.affine["b"])
    if not (fn.declares or fn.hidden):
        return []
    which = "derivatives" if fn.jumps else "second derivatives"
    message = (
        f"these {which} may be wrong: they move a kink or a jump of the terminal value, which "
        f"FeatureChaos does not follow. {_SMOOTH[0]}"
    )
    return [(message, 1 if fn.jumps else 2, (fn, () if problem.has_density else moving))]


def of_problem(problem: Problem, on_nodes: bool) -> list[Hazard]:
    """`on_nodes`, the states stand still, and pieces end at every kink that a trace shows."""
    t = (problem.horizon, problem.dates)
    x: Any = () if on_nodes else (t, problem.forward, problem.affine["b"])
    y = updated(problem, forward=updated(problem.forward, x0=None)) if on_nodes else problem
    unheld: Any = () if problem.has_density else x
    start = None if problem.seen is None else concrete(problem.seen)
    if start is not None and start[0] == 0:  # x(0) has no density
        unheld = (unheld, problem.forward.x0)

    def users(*functions: Known | Any, cut: bool = False) -> list[Traced]:
        """The library's own, which may hold a user's, look after their kinks."""
        own = [each for fn in functions for each in traced_in(fn) if each is fn]
        return [fn for fn in own if not (cut and on_nodes and fn.shows_kinks)]

    terminals = users(problem.terminal, cut=True)
    found = [h for fn in terminals for h in of_terminal(fn, "terminal", unheld)]
    # The grid in one state follows an obstacle's kinks and jumps as they move.
    followed = on_nodes and problem.states == 1
    bounds = problem.obstacle if isinstance(problem.obstacle, Bounds) and not followed else None
    kinds = [
        ("the drift or diffusion", traced_in(problem.forward), _SMOOTH, (t, x)),
        ("a or b", traced_in(problem.affine), _SMOOTH, (t,)),
        ("an Exit's value", traced_in(problem.exit), _SMOOTH, (t, x)),
        ("an Obstacle", traced_in(bounds), _SMOOTH, (t, x)),
        ("the driver", users(problem.remainder), _AVERAGE, (t, x, y, y)),
    ]
    for event in problem.events:
        functions = users(event.fn, cut=event.times is not None)
        kinds.append(("an event", functions, _AVERAGE, (t, x) if event.moves else (t, x, y)))
    for name, functions, remedies, feeding in kinds:
        for fn in functions:
            more = [y] * (len(fn.arguments) - len(feeding))
            # A choice by the sign of the Hessian looks like a jump, but a parabolic one is a kink.
            chooses = problem.reads_hessian and fn is problem.remainder and fn.jumps_with(4)
            found += hazards(fn, name, remedies, *feeding, *more)[chooses:]
    # At the horizon, `positive_part` has no cells to be averaged over.
    dated = (e.fn for e in problem.final_events if e.times is not None and not e.moves)
    for fn in () if on_nodes else users(*dated):
        name, paid = "an event at the horizon", (unheld, problem.terminal)
        found += hazards(fn, name, _IN_TERMINAL, (), unheld, paid, averaged=False)[1:]
    return found
