"""Which space is picked, what is refused, and what shows in the status."""

import jax.numpy as jnp
import numpy as np
import pytest

import ftm_jax as ftm
from ftm_jax.equation.problem import Problem
from ftm_jax.solver import defaults
from tests.markov.equations import FREE

EXIT, MOVE = ftm.Exit(lambda t, x: 0.0, upper=5.0), ftm.Move(lambda t, x: x / 2, [0.5])
PATH = ftm.PathDependent(jnp.sum, [1.0])


def sde(states=1, **bounds):
    return ftm.SDE(np.ones(states), lambda t, x: -x, lambda t, x: jnp.eye(states), **bounds)


def equation(forward=None, terminal=jnp.sum, **more):
    return ftm.BSDE(forward or sde(), FREE, terminal, 1.0, **more)


@pytest.mark.parametrize(
    ("bsde", "method", "space"),
    [
        (equation(sde(3)), ftm.Method(steps=8), ftm.MarkovChaos),
        (equation(sde(4)), None, ftm.PathChaos),
        (equation(terminal=PATH), None, ftm.PathChaos),
        (equation(), ftm.Method(sampler=ftm.Sobol(1024)), ftm.PathChaos),
        (equation(), ftm.Method(scheme=ftm.ImplicitEuler()), ftm.PathChaos),
        (equation(ftm.Brownian(0.0)), None, ftm.StateChaos),
        (equation(ftm.Brownian(0.0), exit=EXIT), None, ftm.MarkovChaos),
        (equation(ftm.Brownian(0.0), events=[MOVE]), None, ftm.MarkovChaos),
        (equation(ftm.Brownian(np.ones(4)), events=[MOVE]), None, ftm.PathChaos),
    ],
)
def test_the_default_space(bsde, method, space):
    assert type(defaults.plan(Problem(bsde), method).space) is space


def solve(space=None, sampler=None, **parts):
    return ftm.solve(equation(**parts), ftm.Method(space, sampler=sampler))


REFUSED = {
    r"x0 must be between lower and upper": lambda: sde(lower=2),
    r"the box is empty.*2.0 and 1.0": lambda: sde(lower=2, upper=1),
    r"the box is empty": lambda: ftm.Exit(jnp.add, lower=[0, 1], upper=1),
    r"an Exit needs a face": lambda: ftm.Exit(jnp.add),
    r"upper must be a number, got nan": lambda: sde(upper=np.nan),
    r"lower must be a number or have x0's shape \(2,\)": lambda: sde(2, lower=[0, 0, 0]),
    r"upper must be a number or have x0's": lambda: solve(
        exit=ftm.Exit(lambda t, x: 0.0, upper=[2, 2])
    ),
    r"exit must be Exit": lambda: equation(exit=3.0),
    r"a Move's fn must return x0's shape": lambda: solve(
        events=[ftm.Move(lambda t, x: jnp.ones(2), [0.5])]
    ),
    r"MarkovChaos.*4 states.*at most 3.*PathChaos": lambda: solve(
        ftm.MarkovChaos(8), forward=sde(4)
    ),
    r"MarkovChaos.*PathDependent.*Exit needs": lambda: solve(terminal=PATH, exit=EXIT),
    r"2 orders for 1 states": lambda: solve(ftm.MarkovChaos((8, 8))),
    r"no random points.*Quadrature": lambda: solve(ftm.MarkovChaos(8), ftm.Sobol(64)),
    r"GiB.*reduce the order": lambda: solve(ftm.MarkovChaos(500), forward=sde(3)),
    r"order must be between 1 and 1,024": lambda: ftm.MarkovChaos((8, 0)),
    r"PathChaos cannot stop at an Exit": lambda: solve(ftm.PathChaos(2), exit=EXIT),
    r"StateChaos cannot stop at an Exit": lambda: solve(
        ftm.StateChaos(2), forward=ftm.Brownian(0.0), exit=EXIT
    ),
    r"StateChaos is not valid for a Move": lambda: solve(
        ftm.StateChaos(2), forward=ftm.Brownian(0.0), events=[MOVE]
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    ("square", "growth", "status"),
    [(0.0, 1.0, "OK"), (3.0, 1.0, "NO_RANGE"), (0.0, 5.0, "TAILS_TOO_HEAVY")],
)
def test_what_no_range_can_hold(square, growth, status, compile_quickly):
    forward = ftm.SDE(1.0, lambda t, x: square * x**2, lambda t, x: 1.0)
    solution = ftm.solve(equation(forward, lambda x: jnp.exp(growth * x)))
    assert solution.status == ftm.Status[status]
    assert np.isnan(solution.y0) == (status != "OK")


@pytest.mark.slow
def test_a_driver_with_its_mass_beyond_the_range(compile_quickly):
    forward = ftm.SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0)
    bsde = ftm.BSDE(forward, lambda t, x, y, z: -jnp.exp(5 * x), lambda x: 0.0, 1.0)
    assert ftm.solve(bsde).status == ftm.Status.TAILS_TOO_HEAVY
