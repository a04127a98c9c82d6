"""The linear algebra of an interior point step on a factored LP."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from pypsa_chp.arrays import Array
from pypsa_chp.compiling import cores, in_threads
from pypsa_chp.solvers.factored import Factored
from pypsa_chp.solvers.ipm.schur import Fronts
from pypsa_chp.tolerances import ROUNDING

PRIVATE = -2  # the stage of a row that couples nothing
LEAST_BLOCK = 16  # rows; smaller stages are joined, as each product has a fixed cost
ROWS_PER_THREAD = 400
MOST_BYTES = 600e6  # of dense matrices


@dataclass(frozen=True)
class _Stage:
    """Some coupling rows, which are `weights` times a slice of the inner rows."""

    rows: slice
    summed: slice
    weights: Array


@dataclass(frozen=True)
class _Reach:
    """Members of the fronts on a stage's inner rows, and the weights of those rows."""

    members: Array
    targets: Array  # each member's column in `weights`
    weights: Array


class NormalEquations:
    """Products with the matrix A of some columns, and solves with `A diag(d) A' + diag(e)`.

    Rows whose `stage` is `PRIVATE` fall into small groups without a common column. They are
    eliminated group by group, which leaves one dense system of the other, coupling rows. Few
    columns reach into several stages, and each block of the LP lies within one.
    """

    def __init__(self, lp: Factored, columns: Array, stage: Array) -> None:
        self._n_rows, self._private = lp.outline.n_rows, np.flatnonzero(stage == PRIVATE)
        dense = np.flatnonzero(stage != PRIVATE)
        self._dense = dense[np.argsort(stage[dense], kind="stable")]
        own = lp.outline.matrix[:, columns]
        inner = sp.vstack([lp.inner[:, columns], own], format="csr")
        self._stages, summed = _gather(lp, self._dense, stage, np.diff(inner.indptr) > 0)
        self._sparse = sp.vstack([own[self._private], inner[summed]], format="csr")
        self._sparse_t = sp.csr_array(self._sparse.T)
        self._fronts = Fronts(self._sparse, len(self._private))
        if 8 * (len(dense) ** 2 + self._fronts.size) > MOST_BYTES:
            raise np.linalg.LinAlgError("too large for dense algebra")
        self._weights, self._spans = _by_inner_row(self._stages)
        self._reaches = list(_reaches(self._stages, *self._fronts.shared_rows()))

    def _sum(self, inner: Array) -> Array:
        return np.concatenate([stage.weights @ inner[stage.summed] for stage in self._stages])

    def _spread(self, private: Array, dense: Array) -> Array:
        return np.concatenate(
            [private, *(dense[stage.rows] @ stage.weights for stage in self._stages)]
        )

    def _joined(self, private: Array, dense: Array) -> Array:
        y = np.empty(self._n_rows)
        y[self._dense], y[self._private] = dense, private
        return y

    def column_sizes(self) -> Array:
        return abs(self._sparse).sum(axis=0)

    def times(self, x: Array) -> Array:
        private, inner = np.split(self._sparse @ x, [len(self._private)])
        return self._joined(private, self._sum(inner))

    def transposed_times(self, y: Array) -> Array:
        return self._sparse_t @ self._spread(y[self._private], y[self._dense])

    def _product(self, reach: _Reach, first: int, stop: int) -> Array:
        """Return a stage's rows of the dense system, over these columns."""
        half = np.zeros((reach.weights.shape[1], stop - first))
        self._fronts.add_products(
            reach.members, reach.targets, self._weights, self._spans, first, half
        )
        return reach.weights @ half

    def _upper_triangle(self) -> Array:
        count = len(self._dense)
        system = np.zeros((count, count))

        def fill(numbers: range) -> None:
            for number in numbers:
                rows, (within, beyond) = self._stages[number].rows, self._reaches[number]
                half = self._product(within, rows.start, rows.stop)
                system[rows, rows] = half + half.T
                system[rows, rows.stop :] = self._product(beyond, rows.stop, count)

        threads = min(cores(), count // ROWS_PER_THREAD + 1)
        in_threads(fill, [range(i, len(self._stages), threads) for i in range(threads)])
        return system

    def factorise(self, d: Array, e: Array) -> Callable[[Array], Array]:
        """Return the solve. Raise `LinAlgError` where rounding has made the system singular."""
        self._fronts.factorise(d, e[self._private])
        system = self._upper_triangle()
        system[np.diag_indices_from(system)] = (system.diagonal() + e[self._dense]) * (1 + ROUNDING)
        factor, failure = lapack.dpotrf(system.T, lower=True, clean=False, overwrite_a=True)
        if failure:
            raise np.linalg.LinAlgError("not positive definite")

        def solve(side: Array) -> Array:
            private, inner = np.split(
                self._fronts.forward(side[self._private]), [len(self._private)]
            )
            dense = blas.dtrsv(factor, side[self._dense] + self._sum(inner), lower=True)
            dense = blas.dtrsv(factor, dense, lower=True, trans=True)
            return self._joined(self._fronts.backward(self._spread(private, dense)), dense)

        return solve


def _gather(lp: Factored, dense: Array, stage: Array, is_used: Array) -> tuple[list[_Stage], Array]:
    """Return the stages of the `dense` rows, and the inner rows that they sum.

    The LP's inner rows are followed by the rows of its outline, which count with weight one.
    """
    cuts = np.flatnonzero(np.diff(stage[dense], prepend=PRIVATE))
    cuts = cuts[np.diff(cuts // LEAST_BLOCK, prepend=-1) > 0]
    position = np.full(len(stage), -1)
    position[dense] = np.arange(len(dense))
    home = np.searchsorted(cuts, [position[block.rows[0]] for block in lp.blocks], side="right") - 1
    n_inner, stages, summed, count = lp.inner.shape[0], [], [], 0
    for number, (start, stop) in enumerate(pairwise([*cuts, len(dense)])):
        weights, sources = [np.eye(stop - start)], [n_inner + dense[start:stop]]
        for block in (lp.blocks[i] for i in np.flatnonzero(home == number).tolist()):
            weights.append(np.zeros((stop - start, block.weights.shape[1])))
            weights[-1][position[block.rows] - start] = block.weights
            sources.append(np.arange(block.summed.start, block.summed.stop))
        used = is_used[np.concatenate(sources)]
        summed.append(np.concatenate(sources)[used])
        own = slice(count, count + len(summed[-1]))
        stages.append(
            _Stage(slice(start, stop), own, np.ascontiguousarray(np.hstack(weights)[:, used]))
        )
        count = own.stop
    return stages, np.concatenate(summed)


def _by_inner_row(stages: list[_Stage]) -> tuple[Array, Array]:
    """Return the weights and their spans, as `Fronts.add_products` takes them."""
    spans, count = [], 0
    for stage in stages:
        height, width = stage.weights.shape
        # A row of the outline has one weight only, so the zeros at either end are skipped.
        used = stage.weights != 0
        first, stop = used.argmax(axis=0), height - used[::-1].argmax(axis=0)
        begins = count + height * np.arange(width) + first
        spans.append(np.stack([begins, stop - first, stage.rows.start + first], axis=1))
        count += height * width
    return np.concatenate([stage.weights.T.ravel() for stage in stages]), np.concatenate(spans)


def _reaches(
    stages: list[_Stage], members: Array, row: Array, last: Array
) -> Iterator[tuple[_Reach, _Reach]]:
    """Yield each stage's members, and those of them whose group goes on into a later stage."""
    for stage in stages:
        own = slice(*np.searchsorted(row, [stage.summed.start, stage.summed.stop]))
        column, goes_on = row[own] - stage.summed.start, last[own] >= stage.summed.stop
        linked, targets = np.unique(column[goes_on], return_inverse=True)
        narrow = np.ascontiguousarray(stage.weights[:, linked])
        yield (
            _Reach(members[own], column, stage.weights),
            _Reach(members[own][goes_on], targets, narrow),
        )
