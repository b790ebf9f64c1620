"""Plot the paper's error norm against N, M, P and K, beside its bounds.

The paper is Wang, Wang and Zhang, "Numerical Analysis on Backward Stochastic Differential Equations
by Finite Transposition Method". For ŷ and ẑ held constant over each step, it proves

    sup E|y − ŷ|² + E∫|z − ẑ|² dt ≤ C (1/N + 1/(M + 1) + (1/2 + C/N)^P),

and that K points add at most C 4^M / K. It gives no value for C, so each bound is drawn with the
least C that covers the error due to its parameter. N, M and P are studied free of sampling noise,
by quadrature in `StateChaos`, which for this equation holds the same solution as the paper's space.
K is studied in `PathChaos`.

    python -m experiments.convergence [--quick]
"""

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import typer
from jaxtyping import Array
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rich.table import Table

import ftm_jax as ftm
from experiments._study import CITATION, publish, table, tracked

START, SCALE = 0.3, 1.5
FINEST = 2048  # steps of the grid on which the norm is taken

Processes = tuple[np.ndarray, np.ndarray]  # y and z, with shape (paths, FINEST)


def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
    """Lipschitz, nonlinear in y and z, and solved by y = sin(x + t), z = SCALE · cos(x + t)."""
    off_y = jnp.sin(y) - jnp.sin(jnp.sin(x + t))
    off_z = jnp.tanh(z) - jnp.tanh(SCALE * jnp.cos(x + t))
    return z / SCALE - SCALE**2 / 2 * y + (off_y + off_z) / 4


def terminal(x: Array) -> Array:
    return jnp.sin(x + 1)


def exact(moves: np.ndarray) -> Processes:
    angle = START + SCALE * (np.cumsum(moves, axis=1) - moves) + np.arange(FINEST) / FINEST
    return np.sin(angle), SCALE * np.cos(angle)


def computed(method: ftm.Method, moves: np.ndarray, seed: int = 0) -> Processes:
    bsde = ftm.BSDE(ftm.Brownian(START, SCALE), driver, terminal, 1.0)
    solution = ftm.solve(bsde, method, key=jax.random.key(seed))
    steps = len(solution.times) - 1
    _, y, z = map(np.asarray, solution.along(moves.reshape(len(moves), steps, -1).sum(axis=2)))
    return np.repeat(y[:, :-1], FINEST // steps, axis=1), np.repeat(z, FINEST // steps, axis=1)


def norm(first: Processes, second: Processes) -> float:
    y_gap, z_gap = (((a - b) ** 2).mean(axis=0) for a, b in zip(first, second, strict=True))
    return float(y_gap.max() + z_gap.mean())


def noiseless(order: int, steps: int, iterations: int | None = None) -> ftm.Method:
    scheme = ftm.Picard(iterations) if iterations else ftm.ImplicitEuler()
    return ftm.Method(ftm.StateChaos(order), steps, ftm.Quadrature(96), scheme)


def sampled(sampler: type[ftm.MonteCarlo | ftm.Sobol]) -> Callable[[int], ftm.Method]:
    return lambda points: ftm.Method(
        ftm.PathChaos(3), 8, sampler(points, driver_points=points), ftm.ImplicitEuler()
    )


class Study(NamedTuple):
    """One parameter varies. The others leave an error of their own, which `limit` shares."""

    symbol: str
    fixed: str
    values: Sequence[int]
    methods: dict[str, Callable[[int], ftm.Method]]
    limit: ftm.Method | None
    bound_name: str
    bound: Callable[[np.ndarray], np.ndarray]
    seeds: int = 1


def studies(quick: bool) -> list[Study]:
    return [
        Study(
            "N",
            "M = 16, implicit",
            (4, 16, 64) if quick else (4, 8, 16, 32, 64, 128, 256),
            {"": lambda steps: noiseless(16, steps)},
            None,
            "C / N",
            lambda steps: 1 / steps,
        ),
        Study(
            "M",
            "N = 256, implicit",
            (1, 4, 8) if quick else range(1, 13),
            {"": lambda order: noiseless(order, 256)},
            noiseless(24, 256),
            "C / (M + 1)",
            lambda order: 1 / (order + 1),
        ),
        Study(
            "P",
            "M = 16, N = 64",
            (1, 3, 6) if quick else range(1, 9),
            {"": lambda iterations: noiseless(16, 64, iterations)},
            noiseless(16, 64),
            "C / 2^P",
            lambda iterations: 0.5**iterations,
        ),
        Study(
            "K",
            "M = 3, N = 8, implicit",
            (2**10, 2**13) if quick else [2**n for n in range(10, 19, 2)],
            {"Monte Carlo ": sampled(ftm.MonteCarlo), "Sobol ": sampled(ftm.Sobol)},
            noiseless(3, 8),
            "C / K",
            lambda points: 1 / points,
            seeds=2 if quick else 8,
        ),
    ]


def measure(study: Study, moves: np.ndarray) -> dict[str, list[float]]:
    """Curves of the norm. The last of each method is the part that the bound describes."""
    targets = {"error": exact(moves)}
    if study.limit is not None:
        targets[f"distance to {study.symbol} = ∞"] = computed(study.limit, moves)
    curves: dict[str, list[float]] = {}
    runs = [(name, method(v)) for name, method in study.methods.items() for v in study.values]
    for name, method in tracked(runs, f"Varying {study.symbol}"):
        solutions = (computed(method, moves, seed) for seed in range(study.seeds))
        norms = [[norm(ours, target) for target in targets.values()] for ours in solutions]
        for target, mean in zip(targets, np.mean(norms, axis=0), strict=True):
            curves.setdefault(name + target, []).append(mean)
    return curves


def tightest_bound(study: Study, curves: dict[str, list[float]]) -> np.ndarray:
    described = list(curves.values())[0 if study.limit is None else 1]
    shape = study.bound(np.array(study.values, float))
    return shape * np.max(np.array(described) / shape)


def draw(axes: Axes, study: Study, curves: dict[str, list[float]]) -> None:
    for label, curve in curves.items():
        axes.plot(study.values, curve, "o-" if label.endswith("error") else "x--", label=label)
    axes.plot(study.values, tightest_bound(study, curves), "k:", label=f"bound {study.bound_name}")
    axes.set(xlabel=study.symbol, title=study.fixed, yscale="log")
    if study.symbol in "NK":
        axes.set_xscale("log", base=2)
    axes.legend(fontsize="small")


def tabulate(study: Study, curves: dict[str, list[float]]) -> Table:
    columns = {**curves, study.bound_name: tightest_bound(study, curves)}
    rows = [
        [f"{value:,}", *(f"{entry:.2e}" for entry in entries)]
        for value, *entries in zip(study.values, *columns.values(), strict=True)
    ]
    return table(study.fixed, [study.symbol, *columns], rows)


def main(
    quick: Annotated[bool, typer.Option("--quick", help="Few settings and paths.")] = False,
) -> None:
    """Measure the paper's error norm on an equation with a known solution."""
    jax.config.update("jax_enable_x64", True)
    moves = np.random.default_rng(0).normal(0, FINEST**-0.5, (500 if quick else 4000, FINEST))
    figure = Figure(figsize=(10, 8), layout="constrained")
    figure.suptitle("sup E|y − ŷ|² + E∫|z − ẑ|² dt, for the solution y = sin(x + t)")
    tables = []
    for axes, study in zip(figure.subplots(2, 2).flat, studies(quick), strict=True):
        curves = measure(study, moves)
        draw(axes, study, curves)
        tables.append(tabulate(study, curves))
    legend = f"The bounds are those of {CITATION}, each with the least C that holds here."
    publish("convergence", [*tables, legend], figure)


if __name__ == "__main__":
    typer.run(main)
