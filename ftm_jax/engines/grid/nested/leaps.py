"""The range and the nodes that jumps need, beyond those of the noise.

The range holds their tails by Chernoff's bound, and the cells grow with the distance.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._numerics import finite, ratio, safe_sqrt
from ....equation.jumping import Jumping
from ....equation.problem import Problem
from .reach import Reach
from .travel import frequent_drift

# In deviations, for the rim and for the end: where the jumps start, and how rare they are.
_FROM, _RARITY = (3.0, 4.0), (5.0, 6.2)
_SELDOM = 1e-3  # jumps. Fewer get the same range, which a derivative in their intensity needs
_STRIDES = 24
_MOST_LOG = 27.0  # as for the noise
# The nodes for each factor of e in the distance, in deviations' worth. The noise has about 1.2. The
# first are past its end, and the second all the way, on the scale of the jumps, if they are likely.
_BEYOND, _WHERE_LIKELY = 0.3, 1.5


def with_leaps(
    problem: Problem, found: Reach, rim: Float[Array, " 2"], box: Float[Array, " 2"]
) -> tuple[Reach, Float[Array, " 2"]]:
    """The reach with more strides, and its rim. Nothing here is differentiated."""
    jumping, horizon = cast(Jumping, problem.jumping), problem.horizon
    logarithmic, shape = problem.forward.process().proportional, problem.forward.x0.shape
    ways, (sizes, rates) = np.array([-1, 1], rim.dtype), jumping.law._marks(32)

    def state(place: Array) -> Array:
        return jumping.confined((jnp.exp(place) if logarithmic else place).reshape(shape))

    def place_of(x: Array) -> Array:
        return (jnp.log(x) if logarithmic else x).ravel()

    middle = state(found.places[:, 0].mean())
    # Nodes that follow the mean of the jumps leave behind the paths that have few.
    followed = horizon * frequent_drift(problem, horizon / 2, middle)
    followed = (followed / middle if logarithmic else followed).reshape(())

    def farthest(start: float, rarity: float) -> Float[Array, " 2"]:
        near = jnp.where(found.deviations <= start, ways[:, None] * found.places, -jnp.inf)
        x = jax.vmap(state)(ways * near.max(axis=1))
        totals = jumping.law._tail(horizon, rarity, float(logarithmic))
        chains = jax.vmap(jax.vmap(jumping.carried, (None, None, 0, None)), (None, 0, None, None))
        once = jax.vmap(jumping.landings, (None, 0, None))(horizon / 2, x, sizes)
        seldom = jnp.minimum(rates.sum() * horizon / _SELDOM, 1)
        likely = rates * horizon >= seldom * np.exp(-(rarity**2) / 2).item()
        once = jnp.where(jnp.tile(likely, 2), place_of(once), jnp.nan)
        landed = jnp.concatenate([place_of(chains(horizon, x, totals, rarity)), once])
        landed = jnp.concatenate([landed, landed - followed])
        return jnp.nanmax(ways[:, None] * landed[None], axis=1)

    starts, ends = (ways * found.places[:, n] for n in (0, -1))  # all are measured outwards
    limits = ways * (jnp.log(jnp.maximum(box, 0)) if logarithmic else box)
    most = jnp.minimum(limits, starts + _MOST_LOG) if logarithmic else limits
    outer_rim, outer = (
        jnp.minimum(farthest(*both), most) for both in zip(_FROM, _RARITY, strict=True)
    )
    outer = jnp.where(found.walls, ends, jnp.fmax(outer, ends))
    walls = found.walls | (jnp.isfinite(limits) & (limits - outer <= (outer - starts) / 100))
    outer = jnp.where(walls, limits, outer)

    first = jnp.maximum(ends - starts, (outer - starts) * 1e-6)
    logs = jnp.log(jnp.maximum(ratio(outer - starts, first), 1))[:, None]
    logs = logs * np.linspace(0, 1, _STRIDES + 1, dtype=rim.dtype)[None, 1:]
    further = (starts[:, None] + first[:, None] * jnp.exp(logs)).at[:, -1].set(outer)
    places = jnp.concatenate([found.places, ways[:, None] * further], axis=1)
    efforts = jnp.concatenate([found.efforts, found.efforts[:, -1:] + _BEYOND * logs], axis=1)

    changes = finite(place_of(jumping.landings(horizon / 2, middle, sizes)) - place_of(middle))
    expected = rates.sum() * horizon
    spread = safe_sqrt(ratio(rates @ changes**2, rates.sum()) * (1 + expected))
    distances = ratio(ways[:, None] * places - starts[:, None], spread)
    efforts += _WHERE_LIKELY * (-jnp.expm1(-expected)) ** 0.25 * jnp.arcsinh(distances)
    deviations = jnp.pad(found.deviations, ((0, 0), (0, _STRIDES)), mode="edge")
    outer_rim = jnp.minimum(outer_rim, starts + 0.9 * (outer - starts))
    return Reach(places, deviations, efforts, walls, found.lost), ways * jnp.fmax(
        ways * rim, outer_rim
    )
