"""The master's columns for the non-convex owners outside the thermal fleet: whole schedules."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.oracles.response import Oracles


class ScheduleColumns:
    """The schedules that `oracles.nonconvex` have returned, as in plain Dantzig-Wolfe.

    `owner`, `cost`, and `weight` and `basic` of the last solution, have an entry for each schedule.
    """

    def __init__(self, oracles: Oracles) -> None:
        self._oracles, self._nonconvex, market = oracles, oracles.nonconvex, oracles.market
        self._columns = {k: np.flatnonzero(market.owner == k) for k in market.nonconvex_owners}
        self._entries: dict[tuple[int, bytes], tuple[Array, Array]] = {}  # columns and values
        self.owner, self.cost = np.zeros(0, dtype=np.int64), np.zeros(0)
        self.basic, self.weight = np.zeros(0, dtype=bool), np.zeros(0)

    def __len__(self) -> int:
        return len(self.cost)

    def add_responses(self, reduced_cost: Array) -> float:
        """Add the owners' best responses, and return the sum of their least reduced costs."""
        total, x = 0.0, np.zeros(len(reduced_cost))
        for oracle in self._nonconvex:
            for owner, least in zip(oracle.owners, oracle.respond(reduced_cost, x), strict=True):
                total += float(least)
                if least > -np.inf:
                    self._add(owner, x[self._columns[owner]])
                # An owner with unlimited profit still needs a schedule for its convexity row.
                elif owner not in self.owner:
                    feasible = self._oracles.milp.milps[owner].solve(np.zeros(len(x))).x
                    assert feasible is not None  # without linear costs, the MILP is bounded
                    self._add(owner, feasible)
        return total

    def _add(self, owner: int, x: Array) -> None:
        """Keep a schedule, given over the owner's own columns, unless it is known."""
        if (key := (owner, (np.round(x, 9) + 0.0).tobytes())) not in self._entries:
            program, columns = self._oracles.market.program, self._columns[owner]
            self._entries[key] = columns[x != 0], x[x != 0]
            cost = dot(program.cost[columns] + program.quadratic[columns] * x, x)
            self.owner, self.cost = np.append(self.owner, owner), np.append(self.cost, cost)
            self.basic, self.weight = np.append(self.basic, False), np.append(self.weight, 0.0)

    def points(self) -> sp.csc_array:
        """Return the schedules as a (column of the market, schedule) matrix."""
        shape = self._oracles.market.program.n_columns, len(self)
        if not len(self):
            return sp.csc_array(shape)
        columns, values = zip(*self._entries.values(), strict=True)
        ends = np.cumsum([0, *map(len, columns)])
        return sp.csc_array((np.concatenate(values), np.concatenate(columns), ends), shape=shape)

    def convexity(self) -> sp.csr_array:
        """Return the (owner, schedule) rows by which each owner's weights add up to one."""
        owners = self._oracles.market.nonconvex_owners
        places = np.searchsorted(owners, self.owner), np.arange(len(self))
        return sp.csr_array((np.ones(len(self)), places), shape=(len(owners), len(self)))
