"""What the readers of a trace know of JAX's operations."""

from typing import Any

from jax.extend.core import JaxprEqn, jaxprs_in_params

_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call", "remat2", "closed_call"}
# JAX's newer forms of some of those, which keep the trace in an object.
_NEWER = {
    "CustomJVPTraced": "custom_jvp_call",
    "CustomVJPTraced": "custom_vjp_call",
    "RematTraced": "remat2",
}


def _names(text: str) -> set[str]:
    return set(text.split())


KINKS = _names(
    "abs approx_top_k clamp cummax cummin max min positive_part reduce_max reduce_min "
    "reduce_window_max reduce_window_min scatter-max scatter-min sort top_k "
)
JUMPS = {"sign", "floor", "ceil", "round", "rem", "atan2", "atan2pi"}
# Those that are smooth in real numbers, or give whole numbers and truth values.
_PLAIN = _names(
    "acos acosh acospi add add_any and argmax argmin asin asinh asinpi atan atanh atanpi "
    "bessel_i0e bessel_i1e bitcast_convert_type broadcast_in_dim cbrt cholesky cholesky_update "
    "complex concatenate conj conv_general_dilated convert_element_type copy cos cosh cospi "
    "cumlogsumexp cumprod cumsum debug_callback debug_print device_put digamma div dot_general "
    "dynamic_slice dynamic_update_slice eig eigh eq eq_to erf erf_inv erfc exp exp2 exp2m1 expm1 "
    "fft fma fmuladd gather ge gt householder_product igamma igamma_grad_a igammac imag "
    "integer_pow iota is_finite le le_to lgamma log log1p log2 log2p1 logistic lt lt_to lu "
    "lu_pivots_to_permutation mul name ne neg nextafter not one_minus_square optimization_barrier "
    "or pad polygamma polynomial pow psum pvary qr real reduce_and reduce_or reduce_precision "
    "reduce_prod reduce_sum reduce_window_sum regularized_incomplete_beta reshape reshard rev "
    "rsqrt scatter scatter-add scatter-mul scatter-sub select_n sharding_constraint sin sinh "
    "sinpi slice split sqrt square squeeze stack stage stop_gradient sub svd tan tanh tanpi tile "
    "transpose triangular_solve tridiagonal_solve unstack xor zeta "
)


def name_of(eqn: JaxprEqn) -> str:
    return _NEWER.get(type(eqn.params.get("_prim")).__name__, eqn.primitive.name)


def callee(eqn: JaxprEqn) -> Any:
    """The trace that it runs once on its operands, open or closed, or else None."""
    if name_of(eqn) not in _CALLS:
        return None
    if "_prim" in eqn.params:
        held = eqn.params["_prim"]
        return held.traced.jaxpr if hasattr(held, "traced") else held.jaxpr
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def bodies(eqn: JaxprEqn) -> list:
    """All the traces inside it, open."""
    called = callee(eqn)
    return (
        list(jaxprs_in_params(eqn.params)) if called is None else [getattr(called, "jaxpr", called)]
    )


def is_unknown(eqn: JaxprEqn) -> bool:
    """Nothing shows what it does, so it may kink or jump anywhere."""
    name = eqn.primitive.name
    return not (name in _PLAIN or name in KINKS or name in JUMPS or bodies(eqn))
