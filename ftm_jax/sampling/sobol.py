"""Scrambled Sobol points, made on the device from SciPy's direction numbers."""

from collections.abc import Callable
from functools import lru_cache
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt32

MAX_DIMENSION = 21201

Bits = Callable[[Array, Any], UInt32[Array, "width size"]]
"""The 32 binary digits of one chunk, in one block of its coordinates."""


def _reversed_bits(x: Array | np.ndarray) -> Array | np.ndarray:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> shift) & mask | (x & mask) << shift
    return x >> 16 | x << 16


def directions(dimension: int, bits: int) -> np.ndarray:
    """Joe and Kuo's direction numbers, of shape (dimension, bits), for 2^bits points.

    Importing `scipy.stats` takes most of a second, so SciPy's file is read if it can be.
    """
    try:
        return _from_file(dimension)[:, :bits]
    except (OSError, KeyError, ValueError, IndexError):
        return _from_points(dimension, bits)


def _from_points(dimension: int, bits: int) -> np.ndarray:
    """By SciPy's public interface. In its Gray-code order, point 2^(j+1) − 1 is number j."""
    from scipy.stats import qmc

    engine, numbers = qmc.Sobol(dimension, scramble=False), np.zeros((dimension, bits), np.uint32)
    for j in range(bits):
        engine.fast_forward(2 ** (j + 1) - 1 - engine.num_generated)
        numbers[:, j] = engine.random(1)[0] * 2**32
    return numbers


@lru_cache(maxsize=16)
def _from_file(dimension: int) -> np.ndarray:
    table = resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with table.open("rb") as file, np.load(file) as arrays:
        polynomials, first = arrays["poly"][:dimension], arrays["vinit"][:dimension]
    degrees, m = np.log2(polynomials).astype(int), np.pad(first, ((0, 0), (0, 32 - first.shape[1])))
    for j in range(32):  # m_j = m_{j−s} ⊕ Σ_k 2^k a_k m_{j−k}, for the polynomial's digits a_k
        new = m[np.arange(dimension), np.maximum(j - degrees, 0)]
        for k in range(1, min(j, degrees.max()) + 1):
            digit = (k <= degrees) & polynomials >> np.maximum(degrees - k, 0)
            new = new ^ digit * (m[:, j - k] << k)
        m[:, j] = np.where(degrees == 0, 1, np.where(j < degrees, m[:, j], new))
    return (m << np.arange(31, -1, -1)).astype(np.uint32)


def _combine(numbers: UInt32[Array, "dimension bits"], index: UInt32[Array, " points"]) -> Array:
    """The exclusive or of the direction numbers that the bits of each index pick."""
    result = jnp.zeros((len(numbers), len(index)), "uint32")
    for bit in range(numbers.shape[1]):
        result ^= numbers[:, bit, None] * (index >> bit & 1)[None]
    return result


def _scramble(x: UInt32[Array, "dimension points"], seeds: UInt32[Array, "3 dimension 1"]) -> Array:
    """Owen's scrambling, for digits stored in reverse.

    Sums, odd multiples and x ^ (even · x) let each bit depend on the lower bits alone (Burley,
    "Practical Hash-based Owen Scrambling"). The last seed makes every point exactly uniform.
    """
    x = (x + seeds[0]) * (seeds[1] | 1)
    for multiplier in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x ^= x * np.uint32(multiplier)
    return x ^ seeds[2]


def sobol_bits(keys: PRNGKeyArray, size: int, number: int) -> Bits:
    """Given a key for each coordinate of each block. size is a power of 2."""
    low, high = (size - 1).bit_length(), (number - 1).bit_length()
    table = _reversed_bits(directions(keys.size, low + high))
    numbers = jnp.asarray(table.reshape(*keys.shape, low + high))
    seeds = jax.vmap(lambda key: jax.random.bits(key, (3, 1), "uint32"), out_axes=1)(keys.ravel())
    seeds = seeds.reshape(3, *keys.shape, 1)

    def within(block: Any) -> Array:
        return _combine(numbers[block, :, :low], jnp.arange(size, dtype="uint32"))

    only = within(0) if len(keys) == 1 else None

    def bits(chunk: Array, block: Any) -> Array:
        digits = within(block) if only is None else only
        digits ^= _combine(numbers[block, :, low:], chunk[None])
        return jnp.asarray(_reversed_bits(_scramble(digits, seeds[:, block])))

    return bits
