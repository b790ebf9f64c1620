"""Reading from a trace which inputs can move a kink or a jump of its result.

A branch counts as a jump unless its two sides visibly meet. A smooth operation counts as smooth,
however steep it is, and an unknown one as a jump.
"""

import os
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .primitives import JUMPS, KINKS, bodies, callee, is_unknown, name_of

_JAX = os.path.dirname(jax.__file__) + os.sep
_COPIES = {"convert_element_type", "broadcast_in_dim", "copy", "reshape", "squeeze"}
_ODD = {"neg", "div", "expm1", "log1p", "tanh", "sin", "square", "abs", "sqrt"}  # 0 at 0
_LINEAR = {"reduce_sum", "cumsum", "select_n"}
_CLEARLY_POSITIVE = 1e-4
# JAX's own functions that branch inside, and whether they kink. None jumps unless it gets more than
# three arguments, such as the values beyond the ends for `interp`.
_CONTINUOUS = {"_interp": True} | dict.fromkeys(("logaddexp", "logaddexp2", "hypot", "sinc"), False)


class Roughness(NamedTuple):
    """Sets of inputs, as bits: those that are read, and those that move a kink or a jump."""

    reads: int = 0
    kinks: int = 0
    jumps: int = 0


class _Value(NamedTuple):
    rough: Roughness = Roughness()
    made_by: str = ""
    operands: Sequence["_Value"] = ()
    literal: Any = None


def roughness(jaxpr: Jaxpr, inputs: list[int], moving: int, harmless: str = "") -> Roughness:
    """Given the bit of each input. A branch is rough if it reads a `moving` one."""

    def walk(jaxpr: Jaxpr, given: list[_Value]) -> list[_Value]:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(variables[::-1], given[::-1], strict=False))

        def read(atom: Any) -> _Value:
            is_literal = isinstance(atom, Literal)
            return _Value(literal=atom.val) if is_literal else values.get(atom, _Value())

        for eqn in jaxpr.eqns:
            results = apply(eqn, [read(atom) for atom in eqn.invars])
            values.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def apply(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, inner, calls = eqn.primitive.name, bodies(eqn), callee(eqn) is not None
        rough, counts, steep = _union(operands), False, False
        if name in _COPIES and (
            not rough.reads or _is_real(eqn.outvars[0]) == _is_real(eqn.invars[0])
        ):
            return operands[:1]
        if name == "stop_gradient":
            rough = Roughness(rough.reads)
        elif not rough.reads & moving or name == harmless or (calls and _is_special(eqn)):
            pass
        elif calls and (called := _name_in_jax(inner[0])) in _CONTINUOUS:
            rough = _kinked(rough, rough.reads * _CONTINUOUS[called])
            counts = steep = len(operands) > 3
        elif calls and name_of(eqn).startswith("custom") and any(map(is_unknown, inner[0].eqns)):
            pass  # a wrapper of outside code, whose author has given its derivative
        elif calls:
            return walk(inner[0], operands)
        elif inner:  # in a loop or a branch, any input may reach any place
            ends = (walk(body, [_Value(rough) for _ in body.invars]) for body in inner)
            rough = _union(sum(ends, operands))
        elif is_unknown(eqn):
            counts = steep = any(map(_is_real, eqn.invars))
        elif (sides := _meeting(name, operands)) is not None:
            level = _union(sides[:2]).reads
            rough = _kinked(_union(sides), level if level & moving else 0)
        elif _squared(name, operands, eqn.params.get("y")) and operands[0].made_by == "sqrt":
            return list(operands[0].operands)
        elif not _is_special(eqn):
            rough = _kinked(rough, rough.reads * _kinks(name, operands, moving))
            steep = _divides_by_a_kink(name, operands, moving)
            # Equality seldom holds, unless a side has a flat piece, or is tested for NaN.
            seldom = name in ("eq", "ne") and not rough.kinks and operands[0] is not operands[1]
            counts = any(map(_is_real, eqn.invars)) and not seldom
        jumped = Roughness(rough.reads, rough.kinks | rough.reads, rough.jumps | rough.reads)
        steps = [
            counts and (steep or name in JUMPS or not _is_real(result)) for result in eqn.outvars
        ]
        return [_Value(jumped if step else rough, name, operands) for step in steps]

    return _union(walk(jaxpr, [_Value(Roughness(bit)) for bit in inputs]))


def _union(values: Sequence[_Value]) -> Roughness:
    return Roughness(*(reduce(or_, bits) for bits in zip(*(v.rough for v in values), strict=True)))


def _kinked(rough: Roughness, bits: int) -> Roughness:
    return rough._replace(kinks=rough.kinks | bits)


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def _squared(name: str, operands: Sequence[_Value], power: int | None = 2) -> bool:
    if name in ("mul", "dot_general"):
        return operands[0] is operands[1]
    return name == "square" or (name == "integer_pow" and power == 2)


def _touches_zero(v: _Value, moving: int, depth: int = 12) -> bool:
    """Whether it is made of kinks and squares, with no constant to keep it positive."""
    moves = [part for part in v.operands if part.rough.reads & moving]
    if v.made_by in ("add", "max") and len(moves) == 1:
        constants = (part.literal for part in v.operands if part is not moves[0])
        if any(c is None or np.all(c >= _CLEARLY_POSITIVE) for c in constants):
            return False
    if v.made_by in ("abs", "max", "positive_part") or _squared(v.made_by, v.operands):
        return True
    if v.made_by not in ("add", "mul", "div", "sqrt", *_LINEAR) or not depth or not moves:
        return False
    return all(_touches_zero(part, moving, depth - 1) for part in moves)


def _kinks(name: str, operands: list[_Value], moving: int) -> bool:
    return name in KINKS or (name in ("sqrt", "pow") and _touches_zero(operands[0], moving))


def _divides_by_a_kink(name: str, operands: list[_Value], moving: int) -> bool:
    """As u / |u| does, which jumps."""
    shared = name == "div" and operands[0].rough.reads & operands[1].rough.kinks & moving
    return bool(shared) and _touches_zero(operands[1], moving)


def _name_in_jax(function: Jaxpr) -> str:
    """Empty for a user's function, whatever it is called."""
    where = function.debug_info
    return where.func_name if (where.func_filename or "").startswith(_JAX) else ""


def is_continuous(function: Any, operands: int) -> bool:
    """Whether it is one of JAX's own that branch inside, and yet do not jump."""
    return operands <= 3 and _name_in_jax(getattr(function, "jaxpr", function)) in _CONTINUOUS


def _is_special(eqn: JaxprEqn) -> bool:
    """JAX's special functions, such as the normal distribution, are smooth where they branch."""
    stack = eqn.source_info.traceback
    files: list[str] = [code.co_filename for code in stack.raw_frames()[0]] if stack else []
    return any(file.startswith(_JAX) and file.endswith("special.py") for file in files)


def _compared(flag: _Value) -> Sequence[_Value] | None:
    flag = flag.operands[0] if flag.made_by == "convert_element_type" else flag
    return flag.operands if flag.made_by in ("lt", "le", "gt", "ge") else None


def _same(a: _Value, b: _Value) -> bool:
    return a is b or (a.literal is not None and np.array_equal(a.literal, b.literal))


def _meeting(name: str, operands: list[_Value]) -> list[_Value] | None:
    """For where(a > b, p, q) or (a > b)·p: a, b, p and q, if p = q wherever a = b."""
    if name not in ("select_n", "mul"):
        return None
    flag, *sides = operands[::-1] if name == "mul" and not _compared(operands[0]) else operands
    if (compared := _compared(flag)) is None:
        return None
    a, b = compared
    zero = _Value(literal=0)

    def are_those(p: _Value, q: _Value) -> bool:
        return (_same(p, a) and _same(q, b)) or (_same(p, b) and _same(q, a))

    def vanishes(v: _Value, depth: int = 6) -> bool:
        if _same(v, zero) or are_those(v, zero) or (v.made_by == "sub" and are_those(*v.operands)):
            return True
        parts = [depth > 0 and vanishes(part, depth - 1) for part in v.operands]
        if v.made_by in ("add", "sub", "select_n"):
            return all(parts[v.made_by == "select_n" :])
        return any(parts) if v.made_by == "mul" else v.made_by in _ODD and parts[0]

    meet = all(map(vanishes, sides)) or (len(sides) == 2 and are_those(*sides))
    return [a, b, *sides] if meet else None
