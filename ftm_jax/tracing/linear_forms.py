"""The linear forms of its state through which a function reads that state.

They are read from its trace, and so hold wherever the function is called. No sampling of its slopes
could show that, as a dependence may switch on at some remote x or y.
"""

import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import ShapeDtypeStruct as Like
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float

from .primitives import callee


class _Kind(enum.Enum):
    CONSTANT = enum.auto()
    LINEAR = enum.auto()  # linear forms, plus anything that is OTHER
    EXPONENTIAL = enum.auto()  # constants times the exponentials of linear forms
    OTHER = enum.auto()  # it reads the state only through the forms that have been listed


_SHAPING = {"slice", "dynamic_slice", "gather", "squeeze", "reshape", "broadcast_in_dim", "rev"}
_SHAPING |= {"transpose", "copy", "split", "unstack"}
_SUMS = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "concatenate", "stack", "pad"}
_POWERS = {"pow", "integer_pow", "square", "sqrt", "rsqrt", "reduce_prod"}


class _Value(NamedTuple):
    value: Any  # None if it is OTHER
    kind: _Kind


def linear_forms(
    fn: Callable, arguments: Sequence[Like], place: int, x: Array, logarithmic: bool
) -> Float[Array, " forms"]:
    """Numbers that are all that fn takes from its argument x, which is at this place.

    Each is affine in x. If `logarithmic`, each is affine in log x, or the exponential of that.
    """
    forms = [x.ravel()[:0]]

    def listed(operand: _Value) -> _Value:
        if operand.kind in (_Kind.CONSTANT, _Kind.OTHER):
            return operand
        forms.append(operand.value.astype(x.dtype).ravel())
        return _Value(None, _Kind.OTHER)

    def walk(closed: Any, given: list[_Value]) -> list[_Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        constants = [_Value(c, _Kind.CONSTANT) for c in getattr(closed, "consts", ())]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + given, strict=True))

        def read(atom: Any) -> _Value:
            return _Value(atom.val, _Kind.CONSTANT) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, apply(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, jaxpr.outvars))

    def apply(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        if (inner := callee(eqn)) is not None:
            return walk(inner, operands)
        if eqn.primitive.name in _SUMS:
            operands = [listed(v) if v.kind is _Kind.EXPONENTIAL else v for v in operands]
        if (kind := _kind_of(eqn, [v.kind for v in operands])) is _Kind.OTHER:
            for operand in operands:
                listed(operand)
            return [_Value(None, kind)] * len(eqn.outvars)
        inputs = [
            jnp.zeros(atom.aval.shape, atom.aval.dtype) if v.value is None else v.value  # type: ignore[attr-defined]
            for atom, v in zip(eqn.invars, operands, strict=True)
        ]
        results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
        return [_Value(v, kind) for v in (results if eqn.primitive.multiple_results else [results])]

    given = [_Value(None, _Kind.OTHER)] * len(arguments)
    given[place] = _Value(x, _Kind.EXPONENTIAL if logarithmic else _Kind.LINEAR)
    for result in walk(jax.make_jaxpr(lambda *each: fn(*each))(*arguments), given):
        listed(result)
    return jnp.concatenate(forms)


def _kind_of(eqn: JaxprEqn, kinds: list[_Kind]) -> _Kind:
    """That of an operation's results, given those of its operands."""
    name, varying = eqn.primitive.name, [kind for kind in kinds if kind is not _Kind.CONSTANT]
    if not varying:
        return _Kind.OTHER if eqn.effects else _Kind.CONSTANT
    first_alone = varying == kinds[:1]
    stays_real = name == "convert_element_type" and eqn.params["new_dtype"].kind == "f"
    if first_alone and (name in _SHAPING or stays_real):
        return kinds[0]
    if _Kind.LINEAR in varying:
        scales = len(varying) == 1 and name in ("mul", "dot_general")
        if name in _SUMS or scales or (first_alone and name == "div"):
            return _Kind.LINEAR
    elif set(varying) == {_Kind.EXPONENTIAL}:
        if name == "log":
            return _Kind.LINEAR
        if name in ("mul", "div") or (first_alone and name in _POWERS):
            return _Kind.EXPONENTIAL
    return _Kind.OTHER
