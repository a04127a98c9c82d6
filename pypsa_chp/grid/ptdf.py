"""The linear (DC) power flow of one topology, and its power transfer distribution factors (PTDF).

With K the incidence matrix of buses and branches and X the diagonal matrix of reactances,
Kirchhoff's laws read

    K @ flow = injection                      for each bus, in MW
    K.T @ angle - X @ flow = phase shift      for each branch, in radians

The right-hand sides together are the *sources*: the injections, followed by the phase shifts. The
PTDF, or shift factor, of a branch and a source is the derivative of that flow by that source.

The system is factorised once by sparse LU, and the dense PTDF matrix is never formed. As the system
is symmetric, one solve gives either the flows of some sources or one row of the PTDF. Unlike the
usual form in angles alone, it divides by no reactance, so reactances may be zero or negative.
"""

from __future__ import annotations

import threading
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.grid.topology import islands
from pypsa_chp.solvers.triangular import SparseLU

OPEN = 1e12  # stands for an infinite reactance, relative to a typical one
SOLVES_AT_ONCE = 32  # more right-hand sides than this do not fit the processor's cache


class SingularGridError(Exception):
    """The reactances do not determine the flows, as when those of a loop add up to zero."""


class Ptdf:
    """The factorised power flow of one topology. The arguments are as in `Topology`.

    `island` and `reference` are (bus,): the number of each bus's island, and the position of that
    island's reference (slack) bus, which has the angle zero and absorbs any imbalance. `reactance`
    is (branch,), in multiples of `typical_reactance`. `shift_factors` holds the PTDF, (branch,
    source), for the branches that have been asked for.
    """

    def __init__(self, n_buses: int, ends: Array, reactance: Array, in_service: Array) -> None:
        self.n_buses, self.ends = n_buses, ends
        is_conducting = in_service & np.isfinite(reactance)
        self.island = islands(n_buses, ends[is_conducting])
        degree = np.bincount(ends[is_conducting].ravel(), minlength=n_buses)
        # The best connected bus has a price like most others', which makes it a steady reference.
        order = np.lexsort((-degree, self.island))
        self.reference = order[np.unique(self.island[order], return_index=True)[1]][self.island]

        sizes = np.abs(reactance[is_conducting & (reactance != 0)])
        self.typical_reactance = float(np.median(sizes)) if len(sizes) else 1.0
        self.reactance = np.where(is_conducting, reactance / self.typical_reactance, OPEN)
        # At a reference bus, "angle = 0" replaces the balance, so its injection is unused.
        is_reference = self.reference == np.arange(n_buses)
        self._source_scale = np.append(~is_reference, in_service / self.typical_reactance)
        balances = sp.diags_array(1.0 * ~is_reference) @ _incidence(n_buses, ends, in_service)
        zero_angles, drops = sp.diags_array(1.0 * is_reference), sp.diags_array(-self.reactance)
        system = sp.block_array([[zero_angles, balances], [balances.T, drops]])
        try:
            self._lu = SparseLU(system)
        except np.linalg.LinAlgError:
            raise SingularGridError from None
        self._system = sp.csr_array(system)
        self.shift_factors = RowCache(self.sensitivities, len(ends), len(self._source_scale))

    def _solve(self, sides: Array) -> Array:
        """Solve for each row of `sides`, with one step of iterative refinement."""
        sides = np.ascontiguousarray(sides.T)
        found = self._lu.solve(sides)
        return (found + self._lu.solve(sides - self._system @ found)).T

    def flows(self, sources: Array) -> Array:
        """Return the flows in MW, (case, branch), that the sources, (case, source), cause."""
        return self._solve(sources * self._source_scale)[:, self.n_buses :]

    def angles(self, sources: Array) -> Array:
        """Return the voltage angles in radians, (case, bus), from each island's reference bus."""
        scaled = self._solve(sources * self._source_scale)[:, : self.n_buses]
        return scaled * self.typical_reactance

    def times_ptdf(self, value: Array) -> Array:
        """Return `value @ PTDF`, (case, source), for a value per MW of flow, (case, branch)."""
        return self._solve(np.pad(value, ((0, 0), (self.n_buses, 0)))) * self._source_scale

    def sensitivities(self, branches: Array) -> Array:
        """Compute these branches' rows of the PTDF, (branch, source), in MW per MW or radian."""
        sides = np.zeros((len(self._source_scale), len(branches)))
        sides[self.n_buses + branches, np.arange(len(branches))] = 1.0
        return self._lu.solve(sides).T * self._source_scale


def _incidence(n_buses: int, ends: Array, in_service: Array) -> sp.csr_array:
    """Return the matrix (bus, branch) that has 1 where a flow leaves, and -1 where it arrives."""
    branch = np.flatnonzero(in_service)
    places = ends[branch].T.ravel(), np.tile(branch, 2)
    return sp.csr_array((np.repeat([1.0, -1.0], len(branch)), places), shape=(n_buses, len(ends)))


def in_batches(items: Array) -> list[Array]:
    """Split right-hand sides into batches of `SOLVES_AT_ONCE`."""
    return [items[i : i + SOLVES_AT_ONCE] for i in range(0, len(items), SOLVES_AT_ONCE)]


class RowCache:
    """The rows of a dense matrix, each computed when it is first asked for. Threads may share it.

    `compute` takes the numbers of some rows and returns those rows. `table` stores them in the
    order of their computation, and is replaced when it grows: read it only after calling `places`.
    """

    def __init__(self, compute: Callable[[Array], Array], n_rows: int, n_columns: int) -> None:
        self._compute, self._lock = compute, threading.Lock()
        self._place, self._count = np.full(n_rows, ABSENT), 0
        self.table = np.empty((0, n_columns))

    def places(self, rows: Array) -> Array:
        """Return the positions of these rows in `table`, computing any that are missing."""
        with self._lock:
            missing = np.unique(rows[self._place[rows] == ABSENT])
            if (needed := self._count + len(missing)) > len(self.table):
                grown = np.empty((min(needed * 3 // 2, len(self._place)), self.table.shape[1]))
                grown[: self._count] = self.table[: self._count]
                self.table = grown
            for batch in in_batches(missing):
                self._place[batch] = self._count + np.arange(len(batch))
                self.table[self._place[batch]] = self._compute(batch)
                self._count += len(batch)
            return self._place[rows]

    def take(self, rows: Array, columns: Array) -> Array:
        """Return the submatrix of these rows and columns."""
        places = self.places(rows)
        return self.table[np.ix_(places, columns)]
