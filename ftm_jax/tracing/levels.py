"""Numbers that are 0 where an operation of a trace kinks or jumps."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, Float

from .inlining import staged
from .primitives import bodies, callee, is_unknown

SMOOTH = "ftm_smooth"
"""Operations in a `jax.named_scope` of this name give no levels."""

_MOST_LEVELS = 32
_MOST_FOLLOWED = 8  # for certain: all their zeros may lie in one element, which has so many cuts
_MOST_RANKED = 4
_RANKINGS = {"reduce_max", "reduce_min", "argmax", "argmin", "sort", "top_k", "cummax", "cummin"}
_PERIODIC = {"floor", "ceil", "round", "rem"}  # an element may hold more zeros than are sought
_LEVELS: dict[str, Callable[..., list[Array]]] = {
    **dict.fromkeys(("max", "min", "lt", "le", "gt", "ge"), lambda a, b: [a - b]),
    **dict.fromkeys(("abs", "sign", "positive_part"), lambda a: [a]),
    **dict.fromkeys(("floor", "ceil"), lambda a: [jnp.sin(jnp.pi * a)]),
    "round": lambda a: [jnp.cos(jnp.pi * a)],
    "rem": lambda a, b: [jnp.sin(jnp.pi * a / b)],
    "clamp": lambda low, a, high: [a - low, a - high],
}


def levels_of(fn: Callable[[Array], tuple[Array, Array]], u: Array) -> tuple[Callable, list]:
    """levels(constants, u), and the constants. fn gives its value, and the levels it declares."""
    closed = jax.make_jaxpr(fn)(u)

    def levels(constants: list, u: Array) -> Array:
        found: list[Array] = []
        given = [(constant, False) for constant in constants] + [(u, True)]
        declared = _walk(closed.jaxpr, given, found)[1][0]
        return jnp.concatenate([x.astype(u.dtype).ravel() for x in (declared, *found)])[
            :_MOST_LEVELS
        ]

    return staged(jax.jit(levels)), list(closed.consts)


def _walk(
    jaxpr: Jaxpr, given: list[tuple[Any, bool]], found: list[Array]
) -> list[tuple[Any, bool]]:
    """Runs a trace on values that each say whether they move with the point."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> tuple[Any, bool]:
        return (atom.val, False) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        inputs = [read(atom) for atom in eqn.invars]
        operands, moves = [x for x, _ in inputs], any(flag for _, flag in inputs)
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
        results = results if eqn.primitive.multiple_results else [results]
        values.update((v, (x, moves)) for v, x in zip(eqn.outvars, results, strict=True))
        if moves and SMOOTH not in str(eqn.source_info.name_stack):
            found += _of_operation(eqn, operands)
            if (inner := callee(eqn)) is not None:
                constants = [(x, False) for x in getattr(inner, "consts", ())]
                _walk(getattr(inner, "jaxpr", inner), constants + inputs, found)
    return [read(atom) for atom in jaxpr.outvars]


def _of_operation(eqn: JaxprEqn, operands: list) -> list[Array]:
    name = eqn.primitive.name
    if not (name in _LEVELS or name in _RANKINGS) or not _is_real(eqn):
        return []
    first, *rest = map(jnp.asarray, operands)
    if name in _LEVELS:
        return _LEVELS[name](first, *rest)
    ranked = first.ravel() if first.size <= _MOST_RANKED else ()
    return [a - b for a, b in combinations(ranked, 2)]


def _is_real(eqn: JaxprEqn) -> bool:
    return jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _operations(jaxpr: Jaxpr, looped: bool = False) -> Iterator[tuple[JaxprEqn, bool]]:
    for eqn in jaxpr.eqns:
        yield eqn, looped
        for inner in bodies(eqn):
            yield from _operations(inner, looped or callee(eqn) is None)


def tell_all(jaxpr: Jaxpr) -> bool:
    """Whether the levels show every kink and jump.

    Some hide in a loop or a branch, a long ranking, a staircase, a cast to int or an unknown
    operation, or among too many others.
    """
    number = 0
    for eqn, looped in _operations(jaxpr):
        name = eqn.primitive.name
        if name == "convert_element_type":
            hides = not jnp.issubdtype(eqn.params["new_dtype"], jnp.floating)
        elif name in _RANKINGS:
            hides = looped or eqn.invars[0].aval.size > _MOST_RANKED  # type: ignore[attr-defined]
        else:
            hides = name == "atan2" or name in _PERIODIC or (looped and name in _LEVELS)
        if (hides or (is_unknown(eqn) and eqn.invars)) and _is_real(eqn):
            return False
        if name in _LEVELS and _is_real(eqn):
            number += eqn.outvars[0].aval.size  # type: ignore[attr-defined]
    return number <= _MOST_FOLLOWED


def zeros_in_cell(
    levels: Callable[[Array], Array], jumps: bool, dtype: np.dtype
) -> tuple[Float[Array, " levels"], Bool[Array, " levels"]]:
    """The share of a cell at which each level is 0, and whether there is one."""
    low, high = jax.vmap(levels)(jnp.array([0, 1], dtype))
    found = ((low > 0) != (high > 0)) & jnp.isfinite(high - low)
    low, rise = jnp.where(found, low, 0), jnp.where(found, high, 1) - jnp.where(found, low, 0)
    zeros = -low / rise
    if jumps:  # its place counts at first order, and the level may be curved
        better = zeros - jnp.where(found, jnp.diagonal(jax.vmap(levels)(zeros)), 0) / rise
        zeros = jnp.where(jnp.abs(better - 0.5) < 0.5, better, zeros)
    return zeros, found
