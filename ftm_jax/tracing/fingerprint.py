"""Keys that are equal only for traces that compute the same function and the same derivatives."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .primitives import bodies, callee, name_of

_CUSTOM = {"custom_jvp_call", "custom_vjp_call"}


class Keyed:
    """Holds any value where JAX wants something static, and compares by a key alone."""

    def __init__(self, key: Hashable, value: Any):
        self.key, self.value, self._hash = key, value, hash(key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and other.key == self.key

    def __repr__(self) -> str:
        return repr(self.value)


def fingerprint(part: Any) -> Hashable:
    """Of a trace, or of any part of one. What cannot be compared is equal to nothing."""
    if isinstance(part, ClosedJaxpr):
        return structure(part.jaxpr), fingerprint(part.consts)
    if isinstance(part, Jaxpr):
        return structure(part)
    if isinstance(part, tuple | list):
        return tuple(map(fingerprint, part))
    if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
        return part.dtype, fingerprint(jax.random.key_data(part))
    with suppress(TypeError):
        if isinstance(part, float | np.generic | np.ndarray | jax.Array):
            array = np.asarray(part)
            return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
        return Keyed(part, None)
    return object()


def structure(jaxpr: Jaxpr, lifted: Callable[..., bool] = lambda *_: False) -> Hashable:
    """The operations of a trace, without the values of the literals that are `lifted`."""
    numbers = {v: n for n, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operands(eqn: JaxprEqn | None, atoms: list) -> Hashable:
        return tuple(
            (atom.aval, lifted(eqn, place, atom) or fingerprint(atom.val))
            if isinstance(atom, Literal)
            else numbers[atom]
            for place, atom in enumerate(atoms)
        )

    lines: list[Hashable] = [tuple(v.aval for v in numbers)]
    for eqn in jaxpr.eqns:
        # A custom rule is a new Python object in every trace; `rules` tells what it does.
        by_body = name_of(eqn) in _CUSTOM or name_of(eqn) != eqn.primitive.name
        given = {name_of(eqn): callee(eqn)} if by_body else eqn.params
        options = tuple((name, fingerprint(given[name])) for name in sorted(given))
        lines.append((eqn.primitive, options, operands(eqn, eqn.invars)))
        numbers.update((v, (len(lines), n)) for n, v in enumerate(eqn.outvars))  # type: ignore[misc]
    return *lines, operands(None, jaxpr.outvars)


def _primitives(jaxpr: Jaxpr) -> Iterator[str]:
    for eqn in jaxpr.eqns:
        yield name_of(eqn)
        for inner in bodies(eqn):
            yield from _primitives(inner)


def rules(jaxpr: Jaxpr, run: Callable[[list], Any], inputs: list) -> Hashable:
    """The traces of two derivatives of run(inputs), if its trace has custom derivative rules."""
    custom, keys = _CUSTOM.intersection(_primitives(jaxpr)), []

    def derivative(fn: Callable[[list], Any]) -> Callable[[list], Any]:
        def derived(inputs: list) -> Any:
            real = {n: x for n, x in enumerate(inputs) if jnp.issubdtype(x.dtype, jnp.floating)}

            def of_real(real: dict) -> Any:
                return fn([real.get(n, x) for n, x in enumerate(inputs)])

            if "custom_vjp_call" not in custom:
                return jax.jvp(of_real, (real,), (real,))
            value, pull = jax.vjp(of_real, real)
            return pull(value)

        return derived

    with suppress(Exception):  # a derivative that cannot be traced cannot be stale
        for _ in range(2 if custom else 0):
            run = derivative(run)
            keys.append(fingerprint(jax.make_jaxpr(run)(inputs)))
    return tuple(keys)
