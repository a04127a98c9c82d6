"""The restricted master: the cheapest mix of known schedules, with its duals kept in a box."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.exact.convex import Chords, convex_part
from pypsa_chp.exact.merit import Merit
from pypsa_chp.exact.patches import Patches
from pypsa_chp.oracles.general import GeneralOracle
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.highs import PRECISE, Highs
from pypsa_chp.solvers.program import Program

PATIENCE = 4  # solves for which an unused patch is kept


@dataclass(frozen=True)
class Mix:
    """A solution of the master. Without `slack` it lies in the hull, and `cost` bounds its value."""

    duals: Array  # of every row of the convex part, the system-wide ones first
    objective: float
    x: Array
    cost: float
    slack: Array  # by system-wide row: what the box had to supply or absorb


class _Schedules:
    """The known schedules of the owners that use the general oracle."""

    def __init__(self, oracles: Oracles) -> None:
        self._oracles = oracles.general
        self._n_columns = oracles.market.program.n_columns
        self._known: set[tuple[int, bytes]] = set()
        self._entries: list[tuple[Array, Array]] = []
        self.owner: list[int] = []
        self.cost: list[float] = []
        self.basic = np.zeros(0, dtype=bool)

    def probe(self, cost: Array) -> tuple[float, int]:
        """Collect the best responses. Return their total value, and how many are new."""
        value, known = 0.0, len(self.cost)
        for index, oracle in enumerate(self._oracles):
            best = oracle.respond(cost)
            value += -np.inf if best.x is None else best.objective
            if best.x is None and index not in self.owner:
                best = oracle.respond(np.zeros(len(cost)))
            if best.x is not None:
                self._add(index, oracle, best.x)
        return value, len(self.cost) - known

    def _add(self, index: int, oracle: GeneralOracle, x: Array) -> None:
        tag = index, (np.round(x, 9) + 0.0).tobytes()
        if tag not in self._known:
            self._known.add(tag)
            self._entries.append((oracle.columns[x != 0], x[x != 0]))
            self.owner.append(index)
            self.cost.append(oracle.program.value(x))
            self.basic = np.append(self.basic, False)

    def points(self) -> sp.csc_array:
        shape = self._n_columns, len(self.cost)
        if not self.cost:
            return sp.csc_array(shape)
        columns, values = zip(*self._entries, strict=True)
        ends = np.cumsum([0, *map(len, columns)])
        return sp.csc_array((np.concatenate(values), np.concatenate(columns), ends), shape=shape)

    def convexity(self) -> sp.csr_array:
        count = len(self.cost)
        places = np.array(self.owner, dtype=np.int64), np.arange(count)
        return sp.csr_array((np.ones(count), places), shape=(len(self._oracles), count))


class Master:
    """Holds the columns found so far, and the basis from which the next solve starts."""

    def __init__(self, oracles: Oracles, merit: Merit) -> None:
        self._oracles = oracles
        self._market = market = oracles.market
        self._convex = convex_part(market)
        program = self._convex.program
        self._by_column = sp.csc_array(program.matrix)
        self._coupling = sp.csc_array(market.coupling.matrix)
        self._chords = Chords(program)
        self._schedules = _Schedules(oracles)
        cost = market.coupling.reduced_cost(merit.duals)
        self._patches = Patches(market, oracles.thermal.respond(cost)[0])
        self._schedules.probe(cost)
        self._x = merit.x[self._convex.columns]
        self._chords.move_anchor(self._x)
        self._basic = np.append(
            merit.basic_columns[self._convex.columns], np.zeros(2 * len(market.system), dtype=bool)
        )
        self._basic_rows = np.append(
            merit.basic_rows[self._convex.rows], np.ones(len(oracles.general), dtype=bool)
        )
        self._tight_cells = np.zeros(0, dtype=np.int64)
        self._solves = 0

    def collect(self, duals: Array) -> tuple[float, int]:
        """Add the non-convex owners' responses. Return their value, and how many are new."""
        cost = self._market.coupling.reduced_cost(duals[self._market.system])
        plan, thermal = self._oracles.thermal.respond(cost)
        general, new = self._schedules.probe(cost)
        return float(thermal.sum() + general), new + self._patches.offer(plan)

    def probe(self, duals: Array) -> tuple[float, int]:
        """Collect all responses. Return the lower bound that the duals prove, and the news."""
        program = self._convex.program
        value, new = self.collect(duals)
        if len(self._chords.columns):
            new += self._chords.offer(program.box_minimiser(program.reduced_cost(duals)))
        return value + program.dual_bound(duals), new

    def solve(self, centre: Array, width: Array) -> Mix | None:
        """Solve with the system-wide duals within `width` of `centre`. None if unbounded."""
        convex, schedules, patches = self._convex.program, self._schedules, self._patches
        patches.move_keys()
        key, key_cost = patches.key_point()
        changes, change_cost = patches.changes()
        points = sp.hstack([schedules.points(), changes], format="csc")
        point_cost = np.append(schedules.cost, change_cost)
        overlaps, cells = patches.overlaps()
        chord, *_ = segments = self._chords.segments()
        program = self._assemble(centre, width, key, points, point_cost, overlaps, segments)

        fixed_rows = len(self._basic_rows)
        start = np.zeros(program.n_columns)
        start[: convex.n_columns] = self._x
        start[program.n_columns - len(patches) :] = patches.pool.weight
        basic = [self._basic, np.zeros(len(chord), bool), schedules.basic, patches.pool.basic]
        highs = Highs(program, PRECISE)
        highs.set_basis(
            np.concatenate(basic),
            np.append(self._basic_rows, ~np.isin(cells, self._tight_cells)),
            start,
        )
        solution = highs.solve()
        if solution.status == "infeasible":
            raise InfeasibleError
        if solution.x is None or solution.duals is None:
            return None

        ends = np.cumsum([convex.n_columns, 2 * len(centre), len(chord), len(schedules.cost)])
        x, slack, moves, shares, weights = np.split(solution.x, ends)
        basic_columns, basic_rows = highs.basis()
        self._basic, _, schedules.basic, basic_patches = np.split(basic_columns, ends[1:])
        self._basic_rows, self._tight_cells = (
            basic_rows[:fixed_rows],
            cells[~basic_rows[fixed_rows:]],
        )
        self._x = x = x + np.bincount(chord, moves, len(x))
        self._chords.move_anchor(x)
        # Growing patience ends any cycle of forgetting and rediscovering the same patches.
        self._solves += 1
        patches.record(weights, basic_patches, PATIENCE + self._solves // 20)
        weights = np.append(shares, weights)
        return Mix(
            convex.admissible(solution.duals[: convex.n_rows]),
            solution.objective + key_cost,
            self._convex.expand(x) + key + points @ weights,
            convex.value(x) + key_cost + float(point_cost @ weights),
            np.abs(slack).reshape(2, -1).sum(axis=0),
        )

    def _assemble(
        self,
        centre: Array,
        width: Array,
        key: Array,
        points: sp.csc_array,
        point_cost: Array,
        overlaps: sp.csr_array,
        segments: tuple[Array, Array, Array, Array],
    ) -> Program:
        """Lay out the columns: convex part, box, chords, general schedules, patches."""
        convex, system = self._convex.program, self._market.system
        squares, anchor = self._chords.columns, self._chords.anchor
        taken = np.zeros(convex.n_rows)
        taken[system] = self._coupling @ key
        program = replace(
            convex.fixed(squares, anchor),
            row_lower=convex.row_lower - taken,
            row_upper=convex.row_upper - taken,
            quadratic=np.zeros(convex.n_columns),
            offset=convex.offset + float(convex.quadratic[squares] @ anchor**2),
        ).with_slacks(system, centre + width, width - centre)
        chord, lower, upper, slope = segments
        program = program.with_columns(lower, upper, slope, entries=self._by_column[:, chord])
        entries = sp.csr_array(self._coupling @ points)
        entries.resize((convex.n_rows, points.shape[1]))
        before = program.n_columns
        program = program.with_columns(np.zeros(points.shape[1]), 1.0, point_cost, entries=entries)
        convexity = self._schedules.convexity()
        mixing = sp.block_diag([convexity, overlaps], format="csr")
        mixing = sp.csr_array(
            (mixing.data, mixing.indices + before, mixing.indptr),
            shape=(mixing.shape[0], program.n_columns),
        )
        least = np.where(np.arange(mixing.shape[0]) < convexity.shape[0], 1.0, -np.inf)
        return program.with_rows(mixing, least, 1.0)
