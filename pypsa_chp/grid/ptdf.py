"""The linear power flow of one topology, from one sparse factorisation.

With K the incidence of buses and branches and X the reactances, Kirchhoff's laws read

    K @ flow = injection
    K.T @ angle - X @ flow = phase shift

The right-hand sides are the *sources*: first one for each bus, then one for each branch. The system
is symmetric, so the solve that gives the flows of some sources also gives what each source adds to
a weighted sum of flows. It divides by no reactance, so these may be zero or negative.
"""

from __future__ import annotations

import threading
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.grid.topology import islands
from pypsa_chp.solvers.triangular import SparseLU

OPEN = 1e12  # stands for an infinite reactance, relative to a typical one
SOLVES_AT_ONCE = 32  # more right-hand sides than this no longer fit the processor's cache


class SingularGridError(Exception):
    """The reactances leave the flows open, as when those of a loop add up to zero."""


class Ptdf:
    """Arrays over sources or branches have them on their last axis.

    Each island has a `reference` bus, which takes up whatever the injections leave unbalanced.
    """

    def __init__(self, n_buses: int, ends: Array, reactance: Array, in_service: Array) -> None:
        self.n_buses, self.ends, self.in_service = n_buses, ends, in_service
        self.is_conducting = in_service & np.isfinite(reactance)
        self.island = islands(n_buses, ends[self.is_conducting])
        degree = np.bincount(ends[self.is_conducting].ravel(), minlength=n_buses)
        # The best connected bus has a price like most others', which makes it a steady reference.
        order = np.lexsort((-degree, self.island))
        self.reference = order[np.unique(self.island[order], return_index=True)[1]][self.island]

        sizes = np.abs(reactance[self.is_conducting & (reactance != 0)])
        self.unit = float(np.median(sizes)) if len(sizes) else 1.0
        self.reactance = np.where(self.is_conducting, reactance / self.unit, OPEN)
        is_reference = self.reference == np.arange(n_buses)
        self._counts = np.append(~is_reference, in_service / self.unit)
        free = sp.diags_array(1.0 * ~is_reference) @ self.incidence
        system = sp.block_array(
            [[sp.diags_array(1.0 * is_reference), free], [free.T, sp.diags_array(-self.reactance)]]
        )
        try:
            self._factors = SparseLU(system)
        except np.linalg.LinAlgError:
            raise SingularGridError from None
        self._system = sp.csr_array(system)
        self.shift_factors = RowCache(self.sensitivities, len(ends), len(self._counts))

    @property
    def incidence(self) -> sp.csr_array:
        """Buses by branches: 1 where a flow leaves, and -1 where it arrives."""
        branch = np.flatnonzero(self.in_service)
        places = self.ends[branch].T.ravel(), np.tile(branch, 2)
        signs = np.repeat([1.0, -1.0], len(branch))
        return sp.csr_array((signs, places), shape=(self.n_buses, len(self.ends)))

    def _solve(self, sides: Array) -> Array:
        """Solve for each row of `sides`, and once more for the rounding error."""
        sides = np.ascontiguousarray(sides.T)
        found = self._factors.solve(sides)
        return (found + self._factors.solve(sides - self._system @ found)).T

    def flows(self, sources: Array) -> Array:
        return self._solve(sources * self._counts)[:, self.n_buses :]

    def angles(self, sources: Array) -> Array:
        """Return the voltage angles in radians, from each island's reference bus."""
        return self._solve(sources * self._counts)[:, : self.n_buses] * self.unit

    def worth(self, value: Array) -> Array:
        """Return what one more of each source adds to `value @ flows`."""
        return self._solve(np.pad(value, ((0, 0), (self.n_buses, 0)))) * self._counts

    def sensitivities(self, branches: Array) -> Array:
        """Return what one more of each source adds to the flow of each of these branches."""
        sides = np.zeros((len(self._counts), len(branches)))
        sides[self.n_buses + branches, np.arange(len(branches))] = 1.0
        return self._factors.solve(sides).T * self._counts


def in_batches(items: Array) -> list[Array]:
    return [items[i : i + SOLVES_AT_ONCE] for i in range(0, len(items), SOLVES_AT_ONCE)]


class RowCache:
    """The rows of a dense matrix, each computed when it is first asked for."""

    def __init__(self, compute: Callable[[Array], Array], n_rows: int, n_columns: int) -> None:
        self._compute = compute
        self._place = np.full(n_rows, -1)
        self._count = 0
        self._lock = threading.Lock()
        self.table = np.empty((0, n_columns))

    def places(self, rows: Array) -> Array:
        """Return where these rows stand in `table`. Other threads may add rows, but move none."""
        with self._lock:
            return self._filled(rows)

    def _filled(self, rows: Array) -> Array:
        missing = np.unique(rows[self._place[rows] < 0])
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
        places = self.places(rows)
        return self.table[np.ix_(places, columns)]
