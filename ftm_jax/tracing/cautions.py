"""Warnings, and a way to give one only when a derivative is taken that cannot be right."""

import traceback
import warnings
from functools import partial
from inspect import currentframe
from itertools import takewhile
from typing import Any

import equinox as eqx
import jax
from jax.custom_derivatives import SymbolicZero

from .functions import Traced, Tree

OF_PERCENT = r"\w+ \S+ means \S+ a year"  # matches the warning of a percentage without its sign


class AccuracyWarning(UserWarning):
    """A result may be well off, for the reason that the message gives."""


def warn_caller(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """At the line that called the library."""
    ours = __name__.partition(".")[0], "equinox"  # which stands before each constructor
    names = (
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(currentframe())
    )
    inside = sum(1 for _ in takewhile(lambda name: name.partition(".")[0] in ours, names))
    warnings.warn(message, category, stacklevel=inside + 1)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _watched(message: str, order: int, risky: tuple[bool, ...], arrays: list) -> list:
    return arrays


@partial(_watched.defjvp, symbolic_zeros=True)
def _watched_jvp(message: str, order: int, risky: tuple, primals: tuple, tangents: tuple) -> tuple:
    if order > 1:
        return _watched(message, order - 1, risky, *primals), *tangents
    if any(r and not isinstance(t, SymbolicZero) for r, t in zip(risky, *tangents, strict=True)):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return *primals, *tangents


Hazard = tuple[str, int, Any]  # what to say, from which order of derivative on, and in which arrays


def hazards(
    fn: Traced, name: str, remedies: tuple[str, str], *feeding: Any, averaged: bool = True
) -> list[Hazard]:
    """Of a function whose jumps and kinks, as they move, automatic differentiation does not see."""
    jump = f"these derivatives may be wrong: {name} can jump, and they move that jump"
    kink = f"these second derivatives may be wrong: {name} can kink, and they move that kink"
    return [
        (f"{jump}. {remedies[0]}", 1, fn.inputs("jumps", *feeding)),
        (f"{kink}. {remedies[1]}", 2, fn.inputs("kinks", *feeding, averaged=averaged)),
    ]


def cautioned(tree: Tree, known: list[Hazard], taken: int = 0) -> Tree:
    """The same tree. `taken` counts the derivatives that will be taken after these."""
    leaves = jax.tree.leaves(tree) if known else []
    live = [
        n
        for n, x in enumerate(leaves)
        if isinstance(x, jax.core.Tracer) and eqx.is_inexact_array(x)
    ]
    arrays = [leaves[n] for n in live]
    for message, order, inputs in known:
        named = set(map(id, jax.tree.leaves(inputs)))
        if any(risky := tuple(id(leaves[n]) in named for n in live)):
            arrays = _watched(message, max(order - taken, 1), risky, arrays)
    for n, array in zip(live, arrays, strict=True):
        leaves[n] = array
    return jax.tree.unflatten(jax.tree.structure(tree), leaves) if live else tree
