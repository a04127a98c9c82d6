"""Take a large grid's flows out of an LP, and bring line limits back only when they are violated.

The balances and Kirchhoff's law of one snapshot and island fix its flows, with one equation to
spare. Substituting the flows leaves that equation, and turns each limit into a row of shift
factors. Both are weighted sums of the original rows, so the same weights turn the reduced LP's
duals into the original's, and every bound proven from them holds whichever limits are present.

*Limits* and *places* are numbered as the original rows, followed by the flows' own bounds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pypsa_chp.arrays import Array, joined_groups
from pypsa_chp.solvers.factored import Factored
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING

LEAST_BRANCHES = 30  # in one island; below this the explicit flows are as fast
NEW_LIMITS = 12  # per island and snapshot in one round; most violations share a few causes


class ShiftFactors:
    """The reduction for one set of rows. Where it does not apply, it changes nothing."""

    def __init__(self, program: Program, flows: Array, n_priced: int) -> None:
        self._n_rows = program.n_rows
        self.flows = np.zeros(0, dtype=np.int64)
        self.places = np.arange(program.n_rows)  # what each row of the reduced LP stands for
        self.limits = np.zeros(0, dtype=np.int64)
        self._weights = sp.csr_array((0, program.n_rows))
        if len(flows):
            self._eliminate(program, flows, n_priced)

    @property
    def n_places(self) -> int:
        return self._n_rows + len(self.flows)

    def _eliminate(self, program: Program, flows: Array, n_priced: int) -> None:
        on_flows = program.matrix[:, flows]
        entries = np.diff(on_flows.indptr)
        equal = program.row_lower == program.row_upper
        equations, limits = (np.flatnonzero((entries > 0) & kind) for kind in (equal, ~equal))
        # Losses and extendable lines tie flows to other columns, in rows that nearly all bind.
        mixed = (entries != np.diff(program.matrix.indptr))[limits].any()
        costly = program.cost[flows].any() or program.quadratic[flows].any()
        if mixed or costly or (limits < n_priced).any() or not len(equations):
            return
        row_island, flow_island = joined_groups(on_flows[equations])
        count = max(row_island.max(), flow_island.max()) + 1
        sizes = np.bincount(flow_island, minlength=count)
        if (
            sizes.max() < LEAST_BRANCHES
            or (np.bincount(row_island, minlength=count) != sizes + 1).any()
        ):
            return
        spare = np.unique(row_island, return_index=True)[1]
        self._solved = np.delete(equations, spare)
        try:
            self._factors = splu(sp.csc_matrix(on_flows[self._solved]))
        except RuntimeError:
            return
        self.flows, self._row_island = flows, np.delete(row_island, spare)
        self._on_flows = sp.vstack([on_flows, sp.eye_array(len(flows))], format="csr")
        self.limits = np.append(limits, self._n_rows + np.arange(len(flows)))
        self._island = np.full(self.n_places, -1)
        touching = np.flatnonzero(np.diff(self._on_flows.indptr))
        self._island[touching] = flow_island[
            self._on_flows.indices[self._on_flows.indptr[touching]]
        ]
        if (
            np.repeat(self._island, np.diff(self._on_flows.indptr))
            != flow_island[self._on_flows.indices]
        ).any():
            self.flows, self.limits = flows[:0], limits[:0]
            return
        self.places = np.flatnonzero(entries == 0)
        self._weights = sp.csr_array((len(self.places), self._n_rows))
        self.include(equations[spare])

    def include(self, places: Array) -> int:
        """Add the rows of these places, unless present. Return how many were added."""
        places = np.setdiff1d(places, self.places)
        if not len(places):
            return 0
        # Islands do not interact, so one solve serves a place from each of them.
        places = places[np.argsort(self._island[places], kind="stable")]
        island = self._island[places]
        turn = np.arange(len(places)) - np.searchsorted(island, island)
        blocks = []
        for k in range(turn.max() + 1):
            chosen = np.flatnonzero(turn == k)
            factors = -self._factors.solve(self._on_flows[places[chosen]].sum(axis=0), trans="T")
            row = np.full(self._island.max() + 1, -1)
            row[island[chosen]] = np.arange(len(chosen))
            row = row[self._row_island]
            used = (row >= 0) & (np.abs(factors) > ROUNDING / 100)
            entries = factors[used], (row[used], self._solved[used])
            blocks.append(sp.csr_array(entries, shape=(len(chosen), self._n_rows)))
        self.places = np.append(self.places, places[np.argsort(turn, kind="stable")])
        self._weights = sp.vstack([self._weights, *blocks], format="csr")
        return len(places)

    def exclude(self, unwanted: Array) -> None:
        """Drop the limits among the places that this mask marks."""
        if len(self.flows):
            kept = np.flatnonzero(~(unwanted[self.places] & np.isin(self.places, self.limits)))
            self.places, self._weights = self.places[kept], self._weights[kept]

    def _sides(self, program: Program) -> tuple[Array, Array]:
        return (
            np.append(program.row_lower, program.lower[self.flows]),
            np.append(program.row_upper, program.upper[self.flows]),
        )

    def _own(self) -> sp.csr_array:
        return sp.eye_array(self.n_places, self._n_rows, format="csr")[self.places]

    def _combination(self) -> sp.csr_array:
        return self._weights + self._own()

    def reduce(self, program: Program) -> Factored:
        """Rewrite a program that has the original's rows and flows, and any further columns."""
        if not len(self.flows):
            return Factored(program, sp.csr_array((program.n_rows, 0)), program.matrix[:0])
        lower, upper = self._sides(program)
        program = program.fixed(self.flows, 0.0)
        free = program.lower < program.upper
        inner = program.matrix @ sp.diags_array(free.astype(float))
        sides = np.where(np.isfinite(program.row_lower), program.row_lower, 0.0)
        shift = self._weights @ sides
        shift -= self._combination() @ (program.matrix @ np.where(free, 0.0, program.lower))
        lower, upper = lower[self.places] + shift, upper[self.places] + shift
        outline = replace(program, matrix=self._own() @ inner, row_lower=lower, row_upper=upper)
        return Factored(outline, self._weights, inner)

    def complete(self, program: Program, x: Array, margin: float = 0.0) -> int:
        """Write the flows into a solution, and return how many absent limits they break.

        The worst are included, with any that lie within `margin`, as a share of their load.
        """
        if not len(self.flows):
            return 0
        x[self.flows] = self._factors.solve((program.row_lower - program.matrix @ x)[self._solved])
        load = (self._on_flows @ x[self.flows])[self.limits]
        lower, upper = (side[self.limits] for side in self._sides(program))
        excess = np.maximum(lower - load, load - upper)
        absent = ~np.isin(self.limits, self.places)
        near = np.flatnonzero(absent & (excess > FEASIBILITY - margin * np.abs(load)))
        island = self._island[self.limits[near]]
        order = np.lexsort((-excess[near] / (1 + np.abs(load[near])), island))
        worst = np.arange(len(order)) - np.searchsorted(island[order], island[order]) < NEW_LIMITS
        self.include(self.limits[near[order[worst]]])
        return int((excess[absent] > FEASIBILITY).sum())

    def row_duals(self, reduced_duals: Array) -> Array:
        return reduced_duals @ self._combination() if len(self.flows) else reduced_duals

    def place_duals(self, duals: Array) -> Array:
        """Extend duals of the original rows by those of the flows' bounds."""
        if not len(self.flows):
            return duals
        return np.append(duals, -(duals @ self._on_flows[: self._n_rows]))
