"""Multi-indices of total degree at most M, as NumPy tables that are built once.

A term is written as a word: the M variables that it multiplies, numbered from 1, in rising order,
padded in front with 0. x₁x₃² at order 4 is (0, 1, 3, 3). Words are sorted by their last letter,
then the one before, and so on. So the terms in the first n variables are a prefix of the list, and
the terms whose last variable is j are the words of order M − 1, in order, with j appended.
"""

from functools import lru_cache
from math import comb

import numpy as np


def size(variables: int, order: int) -> int:
    return comb(variables + order, order)


@lru_cache(maxsize=16)
def words(variables: int, order: int) -> np.ndarray:
    """All words, as an array of shape (terms, order)."""
    table = np.zeros((1, 0), np.int32)
    for length in range(order):
        counts = [size(last, length) for last in range(variables + 1)]
        stems = np.concatenate([table[:n] for n in counts])
        table = np.column_stack(
            [stems, np.repeat(np.arange(variables + 1, dtype=np.int32), counts)]
        )
    return table


def position(table: np.ndarray) -> np.ndarray:
    """Where each word stands in the list of its order."""
    order = table.shape[-1]
    before = np.arange(table.max(initial=0) + 1)  # C(letter + place, place + 1) words come before
    total = np.zeros(table.shape[:-1], np.int64)
    for place in range(order):
        total += before[table[..., place]]
        before = np.cumsum(before)
    return total.astype(np.int32)


def padded(table: np.ndarray, order: int) -> np.ndarray:
    """The same terms as words of a higher order."""
    return np.pad(table, ((0, 0), (order - table.shape[1], 0)))


def degrees(table: np.ndarray) -> np.ndarray:
    return np.count_nonzero(table, axis=-1)


def repeats(table: np.ndarray) -> np.ndarray:
    """For each letter, how often it has occurred up to and including its place; 0 for padding."""
    counts = (table > 0).astype(np.int32)
    for place in range(1, table.shape[1]):
        counts[:, place] += counts[:, place - 1] * (table[:, place] == table[:, place - 1])
    return counts


@lru_cache(maxsize=16)
def factors(variables: int, order: int) -> np.ndarray:
    """Each term as a product of rows of the table h_p(x_j), flattened to p · variables + j."""
    table = words(variables, order)
    ends_run = np.diff(table, axis=1, append=variables + 1) > 0
    rows = np.where(ends_run & (table > 0), repeats(table) * variables + table - 1, 0)
    return np.sort(rows, axis=1)[:, order - min(variables, order) :].astype(np.int32)


@lru_cache(maxsize=16)
def raised(variables: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For each variable j and term β of order − 1: the position of β + e_j, and β_j + 1."""
    stems = words(variables, order - 1)
    positions, powers = [], []
    for letter in range(1, variables + 1):
        longer = np.column_stack([stems, np.full(len(stems), letter)])
        positions.append(position(np.sort(longer, axis=1)))
        powers.append(np.count_nonzero(longer == letter, axis=1))
    return np.array(positions), np.array(powers, np.int16)
