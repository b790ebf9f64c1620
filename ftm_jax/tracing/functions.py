"""Users' functions, traced anew on every call.

No inspection of a closure can find all that a function reads, but its trace has it all. The
operations become the key of the compiled program, and the numbers become its arguments.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct as Like
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array

from .._inputs import Module
from .fingerprint import Keyed, rules, structure
from .known import Known, Rough
from .levels import tell_all
from .roughness import Roughness, roughness

Tree = TypeVar("Tree")


class _Program(NamedTuple):
    jaxpr: Jaxpr
    arguments: tuple[Like, ...]
    rough: Roughness  # the bits are those of the arguments, and then of what it captured
    bare: Roughness  # where `positive_part` is not averaged
    declares: bool
    jumps: bool


class _Repeatable(Keyed):
    """A trace cannot be pickled, so it is made again from the function that first gave it."""

    again: Callable | None = None

    def __deepcopy__(self, memo: dict) -> "_Repeatable":
        return self

    def __reduce__(self) -> tuple:
        if self.again is None:
            raise TypeError("a function that was traced inside a transformation cannot be pickled")
        return _program_of, (self.again,)


def _program_of(again: Callable[[], "Traced"]) -> Keyed:
    return again().program


def _lifted(eqn: JaxprEqn | None, place: int, literal: Literal) -> bool:
    """Real numbers are arguments, apart from exponents, which the compiler makes much of."""
    exponent = eqn is not None and eqn.primitive.name == "pow" and place == 1
    return jnp.issubdtype(literal.aval.dtype, jnp.floating) and not exponent  # type: ignore[attr-defined]


def _run(jaxpr: Jaxpr, inputs: list) -> Array:
    """The inputs are those of the trace, and then its lifted literals."""
    given = iter(inputs)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=False))

    def read(eqn: JaxprEqn | None, place: int, atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return values[atom]
        return next(given) if _lifted(eqn, place, atom) else atom.val

    for eqn in jaxpr.eqns:
        operands = [read(eqn, *each) for each in enumerate(eqn.invars)]
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
        results = results if eqn.primitive.multiple_results else [results]
        values.update(zip(eqn.outvars, results, strict=True))
    return jnp.asarray(read(None, 0, jaxpr.outvars[0]))


class Traced(Known):
    """A user's function as it was at one moment, for arguments of fixed shapes."""

    captured: list[Array]
    literals: list[Array]
    levels: "Traced | None"
    program: Keyed = eqx.field(static=True, repr=False)

    def __call__(self, *arguments: Any) -> Array:
        jaxpr, likes, *_ = self.program.value
        given = zip(arguments, likes, strict=True)
        cast = [jnp.asarray(x, like.dtype).reshape(like.shape) for x, like in given]
        return _run(jaxpr, [*self.captured, *cast, *self.literals])

    @property
    def arguments(self) -> tuple[Like, ...]:
        return self.program.value.arguments

    def may_jump_in(self, place: int) -> bool:
        """Whether it may jump as this argument alone changes, be it one that stands `still`."""
        bits = [0] * len(self.captured) + [n == place for n in range(len(self.arguments))]
        return bool(roughness(self.program.value.jaxpr, bits, 1).jumps)

    @property
    def has_gradient(self) -> bool:
        """Whether JAX can differentiate it in reverse, unlike a `while_loop` or a callback."""
        total = jax.grad(lambda given: self(*given).astype(given[0].dtype).sum())
        try:
            jax.eval_shape(total, self.arguments)
        except ValueError:
            return False
        return True

    def kinks(self, x: Array) -> Array:
        return super().kinks(x) if self.levels is None else self.levels(x).astype(x.dtype).ravel()

    @property
    def declares(self) -> bool:
        return self.program.value.declares

    @property
    def jumps(self) -> bool:
        return self.program.value.jumps

    @property
    def hidden(self) -> Rough:
        _, kinks, jumps = self.program.value.bare
        return Rough(0 if self.declares else 2 if jumps else bool(kinks))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.value.jaxpr.outvars[0].aval.shape

    def reads(self, *places: int) -> bool:
        return any(self.program.value.rough.reads >> place & 1 for place in places)

    def jumps_with(self, *places: int) -> bool:
        return any(self.program.value.rough.jumps >> place & 1 for place in places)

    def kinks_with(self, place: int) -> bool:
        return bool(self.program.value.rough.kinks >> place & 1)

    def entries(self) -> set[int] | None:
        jaxpr, read = self.program.value.jaxpr, set[int]()
        used = {
            id(atom) for atoms in [jaxpr.outvars, *(e.invars for e in jaxpr.eqns)] for atom in atoms
        }
        for eqn in (e for e in jaxpr.eqns if any(atom is jaxpr.invars[-1] for atom in e.invars)):
            if eqn.primitive.name == "slice":
                read.update(range(eqn.params["start_indices"][0], eqn.params["limit_indices"][0]))
            elif eqn.primitive.name == "unstack":
                read.update(n for n, entry in enumerate(eqn.outvars) if id(entry) in used)
            else:
                return None
        return read

    @property
    def shows_kinks(self) -> bool:
        """Whether its levels, declared or read from its trace, tell of all its kinks and jumps."""
        return self.declares or tell_all(self.program.value.jaxpr)

    def inputs(self, bits: str, *feeding: Any, averaged: bool = True) -> list:
        """What it captured, and what is `feeding` each argument, that has this kind of bit."""
        chosen = getattr(self.program.value.rough if averaged else self.program.value.bare, bits)
        inputs = enumerate([*feeding, *self.captured])
        return [each for n, each in inputs if chosen >> n & 1]


def trace(
    name: str,
    fn: Any,
    *arguments: Like,
    state: int | None = None,
    still: int = 0,
    averaged: bool = False,
) -> Known:
    """fn as it is now. It may declare kinks in the argument at `state`.

    Branches on the first `still` arguments alone do not count as rough, nor does `positive_part`
    in a function whose points are `averaged` over their cells.
    """
    if isinstance(fn, Known):
        return fn
    levels, declares = None, False
    if state is not None and hasattr(fn, "kinks"):
        levels = trace(f"kinks of {name}", _Kinks(fn), arguments[state])
        declares = getattr(fn, "_declares_all", lambda _: True)(arguments[state].size)
    leaves, rest = eqx.partition(fn, eqx.is_array)

    def anew(leaves: Any, *given: Array) -> Array:  # a new function, which JAX has no cache for
        return jnp.asarray(in_precision(eqx.combine(leaves, rest), given[0].dtype)(*given))

    try:
        with jax.default_matmul_precision("highest"):
            closed = jax.make_jaxpr(anew)(leaves, *arguments)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} was called on traced JAX arrays, so write it with jax.numpy: jnp.maximum for "
            "max or np.maximum, jnp.where for if, jnp.exp for math.exp"
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        shapes = ", ".join(str(argument.shape) for argument in arguments)
        error.add_note(f"{name} was called on traced JAX arrays of shapes {shapes}")
        raise
    if jnp.issubdtype(dtype := closed.out_avals[0].dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return real numbers, got {dtype}")

    jaxpr, count = closed.jaxpr, len(arguments)
    captured = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    captured += jax.tree.leaves(leaves)
    literals = [np.array(x.val, x.aval.dtype) for x in _literals(jaxpr)]
    bits = [1 << n for n in range(count + len(captured))]
    read = partial(roughness, jaxpr, bits[count:] + bits[:count], sum(bits[still:count]))
    bare = read()
    rough = read("positive_part") if averaged and bare.kinks else bare
    program = _Program(jaxpr, arguments, rough, bare, declares, getattr(fn, "jumps", False) is True)
    derivatives = rules(jaxpr, lambda x: _run(jaxpr, x), [*captured, *arguments, *literals])
    held = _Repeatable((structure(jaxpr, _lifted), derivatives, *program[2:]), program)
    if not any(isinstance(x, jax.core.Tracer) for x in captured):
        held.again = partial(
            trace, name, fn, *arguments, state=state, still=still, averaged=averaged
        )
    return Traced(captured, literals, levels, held)  # type: ignore[arg-type]


class _Kinks(Module):
    fn: Any

    def __call__(self, x: Array) -> Array:
        return self.fn.kinks(x)


def _literals(jaxpr: Jaxpr) -> Iterator[Any]:
    """Those that are lifted, in the order in which `_run` reads them."""
    for eqn, atoms in [*((eqn, eqn.invars) for eqn in jaxpr.eqns), (None, jaxpr.outvars)]:
        yield from (x for n, x in enumerate(atoms) if isinstance(x, Literal) and _lifted(eqn, n, x))


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def traced_in(tree: Any) -> list[Traced]:
    return list(filter(_is_traced, jax.tree.leaves(tree, is_leaf=_is_traced)))


def precision_of(tree: Any) -> np.dtype:
    """Single precision if x64 is off or any array has it. What functions capture does not count."""
    leaves = jax.tree.leaves(tree, is_leaf=_is_traced)
    arrays = (x.arguments[0] if _is_traced(x) else x for x in leaves)
    single = any(getattr(x, "dtype", None) == np.float32 for x in arrays)
    return np.dtype("float32") if single else jnp.result_type(float)


def in_precision(tree: Tree, dtype: np.dtype) -> Tree:
    def cast(x: Any) -> Any:
        return jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x

    return jax.tree.map(cast, tree, is_leaf=_is_traced)
