"""Where a function switches from one formula to another, as one of its arguments rises.

A window may be too short for any sampling of the function to show it. But the trace has the test
for each of its two ends, and those tests keep their outcomes over long stretches. So it is the
outcomes that are followed.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache, partial, reduce
from operator import and_, or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Bool, Float

from .._numerics import frozen, ratio, variation
from .compiling import compiled
from .fingerprint import Keyed
from .functions import Traced
from .inlining import staged
from .primitives import callee
from .roughness import is_continuous

# What a value is made from, as bits. Those from `_LEAVES` up are for the function's own arrays.
_ARGUMENT, _OTHER, _PERIODIC, _LEAVES = 1, 2, 4, 8
_COMPARISONS = {"lt", "le", "gt", "ge"}
_STAIRS = {"floor", "ceil", "round"}
_REPEATING = {"sin", "cos", "tan", "rem", *_STAIRS}
_MOST_UNROLLED = 64  # rounds of a loop
_HALVINGS = 64


class _Value(NamedTuple):
    value: Any  # None if it depends on another argument
    bits: int


class _Tests:
    """Runs a trace, and keeps the outcomes of the tests that depend on one argument alone."""

    def __init__(self, fn: Traced, place: int, argument: Array):
        self.jumps: list[Array] = []
        self.kinks: list[Array] = []
        self.levels: list[Array] = []  # whose signs some of them test
        self.bits, self.most = 0, 0
        leaves, likes = jax.tree.leaves(fn), fn.arguments
        closed = jax.make_jaxpr(lambda fn, *given: fn(*given))(fn, *likes)
        given = [_Value(leaf, _LEAVES << n) for n, leaf in enumerate(leaves)]
        given += [_Value(None, _OTHER)] * len(likes)
        given[len(leaves) + place] = _Value(jnp.full(likes[place].shape, argument), _ARGUMENT)
        self._walk(closed, given, not fn.may_jump_in(place))

    def _walk(self, closed: Any, given: Sequence[_Value], continuous: bool) -> list[_Value]:
        jaxpr: Jaxpr = getattr(closed, "jaxpr", closed)
        constants = [_Value(x, 0) for x in getattr(closed, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *given], strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, 0) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, [read(atom) for atom in eqn.invars], continuous)
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, eqn: JaxprEqn, operands: list[_Value], continuous: bool) -> list[_Value]:
        name, bits = eqn.primitive.name, reduce(or_, (x.bits for x in operands), 0)
        if (inner := callee(eqn)) is not None:
            return self._walk(inner, operands, continuous or is_continuous(inner, len(operands)))
        if name == "cond" and bits & _ARGUMENT:
            for branch in eqn.params["branches"]:
                self._walk(branch, operands[1:], continuous)
        # A loop that gives only whole numbers, as a bisection does, is a test in itself.
        looks_inside = bits & _ARGUMENT and (bits & _OTHER or any(map(_is_real, eqn.outvars)))
        if name == "scan" and looks_inside and 0 < eqn.params["length"] <= _MOST_UNROLLED:
            return self._unrolled(eqn, operands, continuous)
        inputs = [x.value for x in operands]
        if bits & _OTHER or eqn.effects or (results := _results(eqn, inputs)) is None:
            return [_Value(None, bits | _OTHER)] * len(eqn.outvars)
        moving = (
            x.bits & _ARGUMENT for x, v in zip(operands, eqn.invars, strict=True) if _is_real(v)
        )
        if any(moving):
            bits |= _PERIODIC * (name in _REPEATING or _truncates(eqn))
            self._keep(eqn, list(map(jnp.asarray, inputs)), results, bits, continuous)
        return [_Value(x, bits) for x in results]

    def _unrolled(self, eqn: JaxprEqn, operands: list[_Value], continuous: bool) -> list[_Value]:
        body, rounds = eqn.params["jaxpr"], range(eqn.params["length"])
        inner = getattr(body, "jaxpr", body)
        whole, carried = (
            sum(a.aval.ndim == b.aval.ndim for a, b in zip(*pair, strict=True))  # type: ignore[attr-defined]
            for pair in ((eqn.invars, inner.invars), (eqn.outvars, inner.outvars))
        )
        fixed, state = operands[: whole - carried], operands[whole - carried : whole]
        outputs = {}
        for n in reversed(rounds) if eqn.params["reverse"] else rounds:
            rows = [_Value(None if x is None else x[n], bits) for x, bits in operands[whole:]]
            results = self._walk(body, [*fixed, *state, *rows], continuous)
            state, outputs[n] = results[:carried], results[carried:]
        for column in zip(*map(outputs.__getitem__, rounds), strict=True):
            bits = reduce(or_, (x.bits for x in column))
            state.append(
                _Value(None if bits & _OTHER else jnp.stack([x.value for x in column]), bits)
            )
        return state

    def _keep(
        self, eqn: JaxprEqn, inputs: list, results: list, bits: int, continuous: bool
    ) -> None:
        name, jumps = eqn.primitive.name, not continuous
        if any(map(jnp.iscomplexobj, inputs)):
            return
        if name in _COMPARISONS:
            outcomes, levels = results, [inputs[0] - inputs[1]]
        elif name == "sign":
            outcomes, levels = results, inputs
        elif name in ("abs", "positive_part", "max", "min", "clamp"):
            levels = [a - b for a, b in zip(inputs, inputs[1:], strict=False)] or inputs
            outcomes, jumps = [level > 0 for level in levels], False
        elif name == "rem":
            outcomes, levels = [jnp.trunc(inputs[0] / inputs[1])], []
        else:
            whole = (x for x, v in zip(results, eqn.outvars, strict=True) if not _is_real(v))
            outcomes = results if name in _STAIRS else [] if name in ("eq", "ne") else list(whole)
            levels = []
        (self.jumps if jumps else self.kinks).extend(outcomes)
        self.levels += levels
        if outcomes:
            self.bits |= bits
            # A level may rise and fall again. A search passes each entry of its table.
            self.most += jumps * (2 if levels else 1) * max(x.size for x in inputs)


def _results(eqn: JaxprEqn, inputs: list) -> list | None:
    """Without derivatives if it has none. None if it cannot be mapped either, as some callbacks."""
    for given in (inputs, frozen(inputs)):
        with suppress(NotImplementedError, ValueError):
            results = eqn.primitive.bind(*given, **eqn.primitive.get_bind_params(eqn.params))
            return results if eqn.primitive.multiple_results else [results]
    return None


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def _truncates(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "convert_element_type" and not _is_real(eqn.outvars[0])


class TestSummary(NamedTuple):
    """What the operations of a function tell of its switches, whatever its numbers are."""

    has_tests: bool
    most_jumps: float  # infinite if they repeat
    feeding: tuple[bool, ...]  # whether each of its arrays moves them


def summary_of_tests(fn: Traced, place: int) -> TestSummary:
    likes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), fn)
    return _summary(Keyed((fn.program, len(jax.tree.leaves(fn))), likes), place)


@lru_cache(256)
def _summary(held: Keyed, place: int) -> TestSummary:
    found: list[TestSummary] = []

    def look(fn: Traced, argument: Array) -> None:
        tests, leaves = _Tests(fn, place, argument), range(len(jax.tree.leaves(fn)))
        most = np.inf if tests.bits & _PERIODIC and tests.most else tests.most
        feeding = tuple(bool(tests.bits & _LEAVES << n) for n in leaves)
        found.append(TestSummary(bool(tests.bits), most, feeding))

    jax.eval_shape(look, held.value, jax.ShapeDtypeStruct((), held.value.arguments[place].dtype))
    return found[0]


def with_known_switches(fn: Traced, place: int) -> Traced | None:
    """With 0 for each array that is being traced. None if one of those moves a switch."""
    if any(map(and_, map(_is_tracer, jax.tree.leaves(fn)), summary_of_tests(fn, place).feeding)):
        return None
    with jax.core.eval_context():
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype) if _is_tracer(x) else x, fn)


def _is_tracer(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


class Switches(NamedTuple):
    places: Float[Array, " room"]  # rising; the first number that has the new outcome, or infinity
    jumps: Bool[Array, " room"]  # or else it is only a kink
    complete: Bool[Array, ""]  # whether the search has reached the last probe


@compiled
def switches(
    functions: Sequence[Traced], place: int, probes: Float[Array, " n"], room: int, kinks: bool
) -> Switches:
    """The first jumps, and perhaps `kinks`, between the ends of some rising `probes`.

    Between two probes, a level may turn once. The places move with the functions' numbers.
    """

    def tested(functions: Sequence[Traced], at: Array) -> tuple[Array, tuple[Array, Array]]:
        found = [_Tests(fn, place, at) for fn in functions]
        levels, jumps, bends = (
            jnp.concatenate([at[None][:0], *(x.astype(at.dtype).ravel() for x in parts)])
            for parts in ([x for each in found for x in getattr(each, name)] for name in _PARTS)
        )
        return levels, (jumps, bends)

    def outcomes(at: Array) -> tuple[Array, ...]:
        """With the way that each level goes, so that two zeros beside a turn are told apart."""
        fn = partial(tested, frozen(functions))
        _, slopes, (jumps, bends) = jax.jvp(fn, (at,), (jnp.ones_like(at),), has_aux=True)
        return jnp.nan_to_num(jumps), jnp.nan_to_num(bends), slopes > 0

    places, *rest = _changes(outcomes, frozen(probes), room, kinks)
    moved = jax.vmap(partial(_followed, lambda at: tested(functions, at)[0]))
    found = jnp.isfinite(places)
    return Switches(jnp.where(found, moved(jnp.where(found, places, probes[0])), places), *rest)


_PARTS = "levels", "jumps", "kinks"


def _changes(outcomes: Callable, probes: Array, room: int, kinks: bool) -> tuple[Array, ...]:
    """Finds one change after another, by bisection in the first cell that shows one."""
    table = jax.vmap(outcomes)(probes)

    def differ(one: tuple, other: tuple) -> Array:
        return reduce(or_, (jnp.any(a != b) for a, b in zip(one, other, strict=True)))

    def seek(state: tuple) -> tuple:
        start, number, rounds, places, flags = state
        before = outcomes(start)
        ahead = (probes > start) & jax.vmap(partial(differ, before))(table)
        end = jnp.argmax(ahead)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            past = differ(before, outcomes(middle))
            return jnp.where(past, ends[0], middle), jnp.where(past, middle, ends[1])

        ends = jnp.maximum(start, probes[end - 1]), probes[end]
        found = staged(jax.lax.fori_loop)(0, _HALVINGS, halve, ends)[1]  # noqa: TID251
        after = outcomes(found)
        bent = jnp.abs(after[1] - before[1]).max(initial=0)
        # A table with a repeated knot is passed in one leap, and that is a jump.
        jumps = jnp.any(after[0] != before[0]) | (bent > 1)
        counts = ahead.any() & (jumps | (bent > 0) & kinks)
        slot = jnp.where(counts, number, room)
        places, flags = (
            x.at[slot].set(v, mode="drop") for x, v in ((places, found), (flags, jumps))
        )
        start = jnp.where(ahead.any(), found, probes[-1])
        return start, number + counts.astype("int32"), rounds + 1, places, flags

    def unfinished(state: tuple) -> Array:
        start, number, rounds, *_ = state
        return (start < probes[-1]) & (number < room) & (rounds < room + 16 * len(probes))

    begun = probes[0], jnp.int32(0), 0, jnp.full(room, jnp.inf, probes.dtype), jnp.zeros(room, bool)
    reached, _, _, *found = staged(jax.lax.while_loop)(unfinished, seek, begun)  # noqa: TID251
    return *found, reached >= probes[-1]


def _followed(levels: Callable[[Array], Array], place: Array) -> Array:
    """The place, with the derivatives that it has as the zero of a level."""
    values, slopes = frozen(jax.jvp(levels, (place,), (jnp.ones_like(place),)))
    if not len(values):
        return place
    distances = jnp.nan_to_num(jnp.abs(ratio(values, slopes, jnp.inf)), nan=jnp.inf)
    which, moved = jnp.argmin(distances), place
    is_zero = distances[which] <= jnp.finfo(place.dtype).eps ** 0.5 * (1 + jnp.abs(place))
    slope = jnp.where(is_zero, slopes[which], 0)
    for _ in range(2):  # each chord step makes one more derivative right
        moved -= variation(ratio(levels(moved)[which], slope))
    return moved
