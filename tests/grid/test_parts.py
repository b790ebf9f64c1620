"""The parts of the grid in one state, each alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ftm_jax as ftm
from ftm_jax.engines.grid.corners import through
from ftm_jax.engines.grid.nested import hats
from ftm_jax.engines.grid.nested.differences import Differences, weighted
from ftm_jax.engines.grid.nested.mesh import place_nodes
from ftm_jax.engines.grid.nested.nesting import COARSE, FINE, MIDDLE, NARROW, neighbours
from ftm_jax.engines.grid.nested.newton import Bands, Rounds, find_root
from ftm_jax.engines.grid.nested.reach import DEVIATIONS
from ftm_jax.equation.problem import Problem

CELLS = 32


@jax.jit
def reverting(start=0.0, speed=0.0, vol=1.0, lower=-np.inf, face=np.inf):
    forward = ftm.SDE(start, lambda t, x: -speed * x, lambda t, x: vol, lower=lower)
    exit = ftm.Exit(lambda t, x: 0.0, upper=face)
    problem = Problem(ftm.BSDE(forward, ftm.AffineDriver(0.0, 0.0), jnp.cos, 1.0, exit=exit))
    return place_nodes(problem, jnp.linspace(0, 1, 25), [], CELLS, 5)


def mesh_of(**terms):
    return reverting(
        **{"start": 0.0, "speed": 0.0, "vol": 1.0, "lower": -np.inf, "face": np.inf} | terms
    )


def nodes_of(mesh, grid):
    return np.asarray(mesh.nodes[mesh.nesting.parts[grid]])


@pytest.mark.parametrize("speed", [0.0, 25.0, 2000.0])
@pytest.mark.parametrize("vol", [1e-3, 50.0])
def test_the_range_holds_the_same_deviations_at_any_scale_and_stiffness(speed, vol):
    deviation = vol / max(1, (2 * speed) ** 0.5)
    ends = np.abs(nodes_of(mesh_of(speed=speed, vol=vol), FINE)[[0, -1]]) / deviation
    assert np.all((ends > 0.99 * DEVIATIONS) & (ends < 1.15 * DEVIATIONS))


def test_the_grids_are_nested_and_the_narrow_one_ends_sooner():
    mesh = mesh_of(speed=1.0)
    fine, middle, coarse, narrow = (nodes_of(mesh, n) for n in (FINE, MIDDLE, COARSE, NARROW))
    assert np.all(np.diff(fine) > 0) and len(coarse) == CELLS + 1
    assert np.array_equal(fine[::2], middle) and np.array_equal(fine[::4], coarse)
    assert np.array_equal(narrow[4:-4], coarse[4:-4]) and 0.8 < narrow[-1] / coarse[-1] < 0.9


def test_an_end_is_on_a_wall_that_the_state_reaches_and_moves_with_it():
    near, far = mesh_of(lower=-0.3, face=2.0), mesh_of(lower=-30.0, face=20.0)
    assert_allclose(nodes_of(near, NARROW)[[0, -1]], [-0.3, 2.0], rtol=1e-14)
    assert near.walls.all() and not far.walls.any()
    moved = jax.jacfwd(lambda face: mesh_of(lower=-0.3, face=face).nodes)(2.0)
    assert_allclose(moved, (near.nodes + 0.3) / 2.3, atol=1e-12)


def test_the_nodes_follow_a_drift_of_many_deviations_only():
    far, near = (mesh_of(start=start, speed=1.0).track.late for start in (100.0, 1.0))
    assert_allclose(far.state(100.0)[-1], 100 / np.e, rtol=1e-12)
    assert np.all(near.state(1.0) == 1)


def test_differences_are_exact_for_a_parabola():
    mesh = mesh_of(speed=1.0)
    x, inner = mesh.nodes, ~(mesh.nesting.first | mesh.nesting.last)
    first, second = (weighted(each, (x**2 + x)[None])[0] for each in Differences.of(mesh))
    assert_allclose(first[inner], 2 * x[inner] + 1, atol=1e-11)
    assert_allclose(second, 2.0 * inner, atol=1e-9)


def test_reading_is_exact_for_degree_five_and_straight_beyond_the_ends():
    mesh = mesh_of()
    x = nodes_of(mesh, MIDDLE)
    read = jax.jit(lambda u: hats.read_value(mesh, (x**5)[None], u)[0])
    for u in (x[0], -1.234, 0.0, x[-1] - 0.01):
        assert read(u) == pytest.approx(u**5, abs=1e-9)
    slope = (x[-1] ** 5 - x[-2] ** 5) / (x[-1] - x[-2])
    assert read(x[-1] + 2) == pytest.approx(x[-1] ** 5 + 2 * slope)


@jax.jit
def projected(mesh, strike, calls, digitals, forwards):
    ends = hats.cell_ends(mesh, mesh.nodes)

    def paid(cell, share):
        x = hats.between(ends, cell, share) - strike
        value = calls * jnp.maximum(x, 0) + jnp.where(x > 0, digitals, 0) + forwards * x
        return value[None], jnp.zeros(0)

    return hats.project(mesh, paid, declares=False, jumps=False)[0]


@pytest.mark.parametrize("strike", [-0.777, 0.0, 2.5])
def test_a_projection_keeps_integrals_and_straight_lines(strike):
    mesh = mesh_of()
    x, part = nodes_of(mesh, FINE), mesh.nesting.parts[FINE]
    call, digital, forward = (projected(mesh, strike, *row)[part] for row in np.eye(3))
    assert np.trapezoid(call, x) == pytest.approx((x[-1] - strike) ** 2 / 2, rel=1e-12)
    assert np.trapezoid(digital, x) == pytest.approx(x[-1] - strike, rel=1e-12)
    assert_allclose(forward, x - strike, atol=1e-12)


@pytest.mark.parametrize("exact", [True, False])
def test_a_root_has_its_second_derivative_whether_or_not_the_bands_are_exact(exact):
    """Every entry of the root is √p."""

    def root(p):
        def system(y):
            inner = np.arange(5)[None] > 0
            defect = y**2 - p + jnp.where(inner, y - neighbours(y)[0], 0) / 10
            return defect, Bands(-0.1 * inner * exact + 0 * y, 2 * y + 0.1 * inner, 0 * y)

        return find_root(
            system,
            jnp.linspace(1, 3, 5)[None],
            jnp.ones((1, 1)),
            Rounds(1e-12, exact, exact, False),
        )[0][0, -1]

    found = jax.jit(lambda p: (root(p), jax.grad(root)(p), jax.hessian(root)(p)))(4.0)
    assert_allclose(found, [2, 1 / 4, -1 / 32], rtol=1e-9)


@pytest.mark.parametrize("stretch", [False, True])
@pytest.mark.parametrize(
    ("corners", "inside"),
    [
        ([3.3, -2.0, 0.4, 11.0], [0.4, 3.3]),
        ([4.1, 4.2, 4.3, 4.3], [4.1, 4.2, 4.3]),  # all nearest to one node
        ([7.7, 7.8, 7.9, 8.0], [7.7, 7.8, 7.9]),  # with no free node above them
        ([np.inf, 0.0, np.inf, -np.inf], []),
    ],
)
def test_each_corner_inside_gets_a_node_and_the_order_is_kept(corners, inside, stretch):
    nodes, places = map(np.asarray, through(jnp.arange(9.0), jnp.array(corners), stretch))
    assert nodes[places[places > 0]].tolist() == inside
    assert (nodes[0], nodes[-1]) == (0, 8) and np.all(np.diff(nodes) > 0)
