"""Regenerate the dimension table, the five result tables and the Picard figure of the paper.

The paper is Wang, Wang and Zhang, "Numerical Analysis on Backward Stochastic Differential Equations
by Finite Transposition Method". Each of its values is one Monte Carlo run, so compare it with our
mean and spread over seeds. Its times are from a 2.7 GHz Core i7 laptop.

    python -m experiments.paper [--quick]
"""

import warnings
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import typer
from jaxtyping import Array
from matplotlib.figure import Figure
from rich.table import Table

import ftm_jax as ftm
from experiments._study import CITATION, publish, table, tracked
from experiments._timing import timed
from ftm_jax.engines.series.operations import basis_of
from tests.references import published

DIMENSIONS = {  # by (M, N), for each d in NOISES
    (2, 8): (120, 372, 764, 1296, 1968, 7428),
    (2, 16): (816, 2856, 6136, 10656, 16416, 63816),
    (2, 32): (5984, 22352, 49136, 86336, 133952, 528272),
    (3, 8): (330, 1716, 4950, 10816, 20098, 145188),
    (3, 16): (3876, 24616, 76636, 174336, 332116, 2526216),
    (3, 32): (52360, 371536, 1203576, 2794496, 5390312, 42053392),
}
NOISES = (1, 2, 3, 4, 5, 10)


class Setting(NamedTuple):
    """One solve, with what the paper reports for it."""

    title: str
    bsde: ftm.BSDE
    order: int
    steps: int
    points: int
    paper: tuple[float, ...]  # y0, and z0 where it is given
    paper_seconds: float | None
    iterations: int | None = None


class Result(NamedTuple):
    """Estimates have the axes (y0 or z0, Picard iterate), after the seed's."""

    setting: Setting
    by_seed: np.ndarray
    sobol: np.ndarray
    compile_seconds: float
    warm_seconds: float


def one_stock(terms: dict[str, float], *, straddle: bool, spread: float = 0.0) -> ftm.BSDE:
    """The hedge of a call or a straddle, when borrowing costs `spread` more than lending pays."""
    drift, vol, rate, strike = (terms[name] for name in ("drift", "vol", "rate", "strike"))

    def borrowing(t: Array, x: Array, y: Array, z: Array) -> Array:
        return -spread * jnp.maximum(z / vol - y, 0)

    return ftm.BSDE(
        ftm.SDE(terms["spot"], lambda t, x: drift * x, lambda t, x: vol * x),
        ftm.AffineDriver(rate, (drift - rate) / vol, borrowing if spread else None),
        lambda x: jnp.abs(x - strike) if straddle else jnp.maximum(x - strike, 0),
        terms["maturity"],
    )


def basket(horizon: float) -> ftm.BSDE:
    factor = np.linalg.cholesky((np.eye(5) + 1) / 2)
    weights = np.array([0.05, 0.15, 0.2, 0.25, 0.35])
    return ftm.BSDE(
        ftm.SDE(np.full(5, 100), lambda t, x: 0.11 * x, lambda t, x: 0.5 * x[:, None] * factor),
        ftm.AffineDriver(0.1, 0.02 * np.linalg.solve(factor, np.ones(5))),
        lambda x: jnp.maximum(x @ weights - 90, 0),
        horizon,
    )


def linear_settings() -> list[list[Setting]]:
    """The rows of each of the five tables."""
    straddle = one_stock(published.PAPER_STRADDLE, straddle=True)
    by_steps = [
        [
            Setting(f"Straddle, M = {order} (true 22.32, 3.36)", straddle, order, n, 10**5, v, s)
            for n, v, s in zip((8, 16, 32), _printed_straddles(order), seconds, strict=True)
        ]
        for order, seconds in ((2, (0.069, 0.169, 0.497)), (3, (0.224, 0.697, 3.272)))
    ]
    call = one_stock(published.PAPER_CALL, straddle=False)
    by_points = [
        [
            Setting(title, bsde, 2, 16, points, (y0,), s)
            for points, y0, s in zip((10**3, 10**4, 10**5), values, seconds, strict=True)
        ]
        for title, bsde, values, seconds in (
            ("Call, M = 2 (true 21.86)", call, (22.1060, 21.7551, 21.9010), (0.020, 0.033, 0.165)),
            (
                "Basket of five, T = 1, M = 2 (reference 25.3757)",
                basket(1.0),
                (26.3731, 25.1437, 25.1523),
                (0.081, 0.326, 2.606),
            ),
            (
                "Basket of five, T = 3, M = 2 (reference 42.7673)",
                basket(3.0),
                (44.6774, 43.8647, 43.0759),
                (0.081, 0.307, 2.558),
            ),
        )
    ]
    return by_steps + by_points


def _printed_straddles(order: int) -> list[tuple[float, float]]:
    return [row.paper for row in published.PAPER_SCHEME if row.order == order and row.paper]


def picard_setting(quick: bool) -> Setting:
    bsde = one_stock(published.PAPER_STRADDLE, straddle=True, spread=0.05)
    points, seconds = (10**4, None) if quick else (10**5, 10.6)
    return Setting("Straddle with two rates, M = 2, P = 6", bsde, 2, 32, points, (), seconds, 6)


def solve_setting(
    setting: Setting, sampler: ftm.MonteCarlo | ftm.Sobol, seed: int
) -> tuple[np.ndarray, float]:
    scheme = ftm.Picard(setting.iterations) if setting.iterations else ftm.ImplicitEuler()
    method = ftm.Method(ftm.PathChaos(setting.order), setting.steps, sampler, scheme)
    key = jax.random.key(seed)
    solution, seconds = timed(lambda: ftm.solve(setting.bsde, method, key=key))
    if solution.iterates is not None:
        return np.array(solution.iterates), seconds
    # The paper reports z0 only where it is one number.
    return np.array([[solution.y0], [np.ravel(solution.z0)[0]]]), seconds


def measure(setting: Setting, seeds: int) -> Result:
    jax.clear_caches()  # so that no row's compile time gains from an earlier row
    random = ftm.MonteCarlo(setting.points, driver_points=setting.points)
    estimates, (cold, *others) = zip(
        *(solve_setting(setting, random, s) for s in range(seeds)), strict=True
    )
    points, warm = 1 << (setting.points - 1).bit_length(), float(np.median(others))
    sobol, _ = solve_setting(setting, ftm.Sobol(points, driver_points=points), 0)
    return Result(setting, np.array(estimates), sobol, cold - warm, warm)


def dimension_table() -> Table:
    rows = []
    for (order, steps), printed in DIMENSIONS.items():
        space = ftm.PathChaos(order)
        ours = tuple(sum(basis_of(space, k, d).size for k in range(steps)) for d in NOISES)
        agrees = "the same" if ours == printed else str(printed)
        rows.append([str(order), str(steps), *(f"{size:,}" for size in ours), agrees])
    headings = ["M", "N", *(f"d = {d}" for d in NOISES), "paper"]
    return table("Dimension of the finite transposition space", headings, rows)


def result_table(results: list[Result]) -> Table:
    rows = []
    for setting, by_seed, sobol, compiling, warm in results:
        printed = [f"{value:.4f}" for value in setting.paper] or ["–", "–"]
        theirs = setting.paper_seconds
        times = [f"{compiling:.1f}", f"{warm:.4f}"]
        times += [f"{theirs:.3f}", f"{warm / theirs:.2f}"] if theirs else ["–", "–"]
        for which, value in enumerate(printed):
            runs = by_seed[:, which, -1]
            ours = [f"{runs.mean():.4f} ± {runs.std(ddof=1):.4f}", f"{sobol[which, -1]:.4f}"]
            if which == 0:
                rows.append([str(setting.steps), f"{setting.points:,}", "y0", value, *ours, *times])
            else:
                rows.append(["", "", "z0", value, *ours])
    headings = ["N", "K", "", "paper", "ours", "Sobol", "compile s", "warm s", "paper s", "ratio"]
    return table(results[0].setting.title, headings, rows)


def picard_figure(result: Result) -> Figure:
    market, true = published.TWO_RATE_MARKET, published.TWO_RATE["straddle"].greeks
    limits = (true["price"], market["vol"] * market["spot"] * true["delta"])
    mean, spread = result.by_seed.mean(axis=0), result.by_seed.std(axis=0, ddof=1)
    iterations = np.arange(1, mean.shape[1] + 1)
    figure = Figure(figsize=(10, 4), layout="constrained")
    figure.suptitle(f"{result.setting.title}, N = 32, K = {result.setting.points:,}")
    for which, axes in enumerate(figure.subplots(1, 2)):
        label = "Monte Carlo: mean ± deviation over seeds"
        axes.errorbar(iterations, mean[which], spread[which], marker="o", capsize=4, label=label)
        axes.plot(iterations, result.sobol[which], "x--", label="Sobol", zorder=3)
        axes.axhline(limits[which], color="grey", linestyle=":", label="true value")
        axes.set(xlabel="Picard iteration p", ylabel=("y(0)", "z(0)")[which])
    figure.axes[0].legend()
    return figure


def main(
    quick: Annotated[bool, typer.Option("--quick", help="One row a table, and few seeds.")] = False,
    seeds: Annotated[int, typer.Option(min=2, help="Monte Carlo runs for each row.")] = 20,
) -> None:
    """Regenerate the paper's tables and its Picard figure."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ftm.AccuracyWarning)  # the paper's sizes are rough on purpose
    seeds = min(seeds, 4) if quick else seeds
    settings = [row for rows in linear_settings() for row in (rows[:1] if quick else rows)]
    by_title: dict[str, list[Result]] = {}
    for setting in tracked([*settings, picard_setting(quick)], "Solving"):
        by_title.setdefault(setting.title, []).append(measure(setting, seeds))
    results = list(by_title.values())
    legend = (
        f"paper: {CITATION}.\n"
        f"ours: mean ± standard deviation of {seeds} Monte Carlo runs.\n"
        "Sobol: one run, with K rounded up to a power of 2.\n"
        "ratio: our median warm time over the paper's, which is from another machine."
    )
    parts = [dimension_table(), *map(result_table, results), legend]
    publish("paper", parts, picard_figure(results[-1][0]))


if __name__ == "__main__":
    typer.run(main)
