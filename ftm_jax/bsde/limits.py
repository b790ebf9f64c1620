"""Sizes past which a method is refused, before anything is allocated."""

import numpy as np

from ..chaos import indices
from ..chaos.spaces import PathChaos, Space
from ..sampling.samplers import MAX_NODES, Quadrature, Sampler, Sobol
from ..sampling.sobol import MAX_DIMENSION

MAX_TERMS = 2_000_000
MAX_BYTES = 2**31
MAX_PATH_STEPS = 4096


def _refuse(problem: str, space: Space) -> None:
    remedy = "the order, the steps or the number of Brownian motions"
    if isinstance(space, PathChaos):
        remedy += ", or use StateChaos if the terminal value depends on x(T) alone"
    raise ValueError(f"{problem}; reduce {remedy}")


def check_method(
    space: Space, sampler: Sampler, dimension: int, steps: int, dtype: np.dtype, components: int = 1
) -> None:
    name = f"{type(space).__name__}({space.order}) in {dimension:,} variables"
    terms = indices.size(dimension, space.order)
    if terms > MAX_TERMS:
        size = f"{terms:,}" if terms < 10**15 else f"about 10^{len(str(terms)) - 1}"
        _refuse(f"the basis {name} has {size} terms, past the limit of {MAX_TERMS:,}", space)
    noises = dimension // steps if isinstance(space, PathChaos) else dimension
    each_step = components * (terms + noises * indices.size(dimension, space.order - 1))
    needed = (steps + 1) * each_step * dtype.itemsize + 16 * terms * space.order
    if needed > MAX_BYTES:
        _refuse(
            f"the basis {name} needs {needed / 2**30:.1f} GiB of memory over {steps:,} steps, past "
            f"the limit of {MAX_BYTES // 2**30} GiB",
            space,
        )
    if isinstance(sampler, Sobol) and dimension > MAX_DIMENSION:
        raise ValueError(
            f"Sobol points have at most {MAX_DIMENSION:,} dimensions, and this method needs "
            f"{dimension:,}; reduce the steps, or use MonteCarlo"
        )
    if isinstance(space, PathChaos) and steps > MAX_PATH_STEPS:
        raise ValueError(
            f"PathChaos takes at most {MAX_PATH_STEPS:,} steps, and this method needs {steps:,}; "
            "reduce the steps"
        )
    if isinstance(sampler, Quadrature):
        _check_quadrature(sampler, space, dimension)


def _check_quadrature(sampler: Quadrature, space: Space, dimension: int) -> None:
    if dimension > 3:
        raise ValueError(
            f"Quadrature covers one to three dimensions, and {type(space).__name__} has "
            f"{dimension} here; use Sobol"
        )
    if sampler.points**dimension > MAX_NODES:
        raise ValueError(
            f"Quadrature({sampler.points}) counts nodes on each axis, which makes "
            f"{sampler.points**dimension:,} points in {dimension} dimensions, past the limit of "
            f"{MAX_NODES:,}; reduce the points"
        )
    if not sampler.resolves(space.order):
        enough = next(
            n for n in range(sampler.points, 2**16) if Quadrature(n).resolves(space.order)
        )
        raise ValueError(
            f"Quadrature({sampler.points}) cannot tell terms of order {space.order} apart; use at "
            f"least {enough} points, or a lower order"
        )
