"""Array types and index arithmetic shared by all stages."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]

# The meanings of -1. An array that is padded by one entry takes each of them as its last position.
ABSENT = -1  # in an array of positions: no such column, row, bus or branch
EVERY = -1  # as a snapshot, scenario or case: the row or column spans them all
SYSTEM = -1  # as a row's owner: the row is system-wide, and so has a price
NETWORK = -1  # as a position in an array by owner: the network, which follows the participants


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate `arange(start, start + length)` over the pairs."""
    before = np.cumsum(lengths) - lengths
    return np.repeat(starts - before, lengths) + np.arange(int(lengths.sum()))


def dot(a: Array, b: Array) -> float:
    """Return the inner product without BLAS, whose threads stall when the cores are busy."""
    return float((a * b).sum())


def pick(values: Array, index: Array, missing: float = 0.0) -> Array:
    """Return `values[index]`, with `missing` where the index is `ABSENT`."""
    return np.append(values, missing)[index]


def earlier(values: Array, first: Array | float, steps: int = 1) -> Array:
    """Shift a (unit, snapshot) array so that each cell holds the value `steps` snapshots before."""
    shifted = np.empty_like(values)
    shifted[:, :steps] = np.reshape(first, (-1, 1))
    shifted[:, steps:] = values[:, : max(values.shape[1] - steps, 0)]
    return shifted


def joined_groups(pattern: sp.csr_array) -> tuple[Array, Array]:
    """Return the connected component of each row and of each column, where entries join them."""
    graph = sp.block_array([[None, pattern], [pattern.T, None]])
    group = connected_components(graph, directed=False)[1]
    return group[: pattern.shape[0]], group[pattern.shape[0] :]


def rows_of(terms: Sequence[tuple[Array, Array]], n_columns: int) -> sp.csr_array:
    """Build a matrix from terms, each with a column (or `ABSENT`) and a coefficient by row."""
    columns, values = (np.stack(part) for part in zip(*terms, strict=True))
    used = (columns != ABSENT) & (values != 0)
    places = np.nonzero(used)[1], columns[used]
    return sp.csr_array((values[used], places), shape=(columns.shape[1], n_columns))
