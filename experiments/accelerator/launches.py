"""How many kernels a program launches one after another, from its StableHLO for CUDA.

XLA fuses elementwise operations into their neighbours, so only these are counted: each operation
in `KERNELS`, and one launch for each branch and for each round of a loop. That is an estimate,
as XLA merges some kernels and a call of a library may launch several.

A loop counts its body once for each round. One that ends on a test of the numbers, such as
Newton's method, is taken to have `UNKNOWN_ROUNDS`. A branch counts its costliest side.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax.extend.mlir import ir
from jax.interpreters import mlir

from ftm_jax.tracing.target import Target, tracing_for

KERNELS = {
    "cholesky",
    "convolution",
    "custom_call",
    "dot_general",
    "dynamic_update_slice",
    "fft",
    "gather",
    "reduce",
    "reduce_window",
    "scatter",
    "sort",
    "triangular_solve",
}
UNKNOWN_ROUNDS = 3
LARGE_GPU = Target.accelerator("gpu", 60 * 10**9)  # what JAX may take of a card of 80 GB


def launches(
    fn: Callable[[], Any], sized_for: Target = LARGE_GPU, side: Callable[[Iterable], int] = max
) -> int:
    """It needs no accelerator. With `side=min`, a branch counts its cheapest side."""
    with tracing_for(sized_for):
        exported = jax.export.export(jax.jit(lambda: jax.tree.leaves(fn())), platforms=["cuda"])()
    with mlir.make_ir_context():
        module = ir.Module.parse(exported.mlir_module())
        functions = {op.name.value: op for op in module.body if hasattr(op, "entry_block")}

        @functools.cache
        def of_function(name: str) -> int:
            return of_region(functions[name].body)

        def of_region(region: ir.Region) -> int:
            return sum(of_operation(op.operation) for op in region.blocks[0])

        def of_operation(op: ir.Operation) -> int:
            kind = op.name.partition(".")[2]
            if kind == "call":
                return of_function(op.attributes["callee"].value)
            if kind == "while":
                return _rounds(op) * (1 + sum(map(of_region, op.regions)))
            if kind in ("case", "if"):
                return 1 + side(map(of_region, op.regions))
            return int(kind in KERNELS)

        return of_function("main")


def _rounds(loop: ir.Operation) -> int:
    """A `scan` goes on while a counter, which starts at 0, is below a constant."""
    test = list(loop.regions[0].blocks[0])[-1].operands[0].owner
    if getattr(test, "name", None) == "stablehlo.compare" and "LT" in str(
        test.attributes["comparison_direction"]
    ):
        bound = test.operands[1].owner
        if getattr(bound, "name", None) == "stablehlo.constant" and isinstance(
            value := bound.attributes["value"], ir.DenseIntElementsAttr
        ):
            return value[0]
    return UNKNOWN_ROUNDS
