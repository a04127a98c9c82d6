"""The restricted master: the cheapest mix of known schedules, with its duals kept in a box."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.exact.convex import Chords, convex_part
from pypsa_chp.exact.merit import Merit
from pypsa_chp.exact.patches import Patches
from pypsa_chp.exact.schedules import Schedules
from pypsa_chp.exact.shift_factors import ShiftFactors
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.highs import DENSE, WARM, Highs
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

PATIENCE = 4  # solves for which an unused patch or line limit is kept
SIFTING_MARGIN = 0.05  # relative to a typical price


@dataclass(frozen=True)
class Mix:
    """A solution of the master. If it is `in_hull`, its cost bounds the hull's value."""

    duals: Array  # of every row of the convex part, the system-wide ones first
    objective: float
    x: Array
    cost: float
    binding: Array  # by place: whether the box held the dual back
    new_limits: int

    @property
    def in_hull(self) -> bool:
        return not self.new_limits and not self.binding.any()


class Master:
    """Holds the columns found so far, and the basis from which the next solve starts.

    `scale` is the natural size of the dual of each place (see `shift_factors`) that has a box,
    and zero for the others.
    """

    def __init__(self, oracles: Oracles, merit: Merit) -> None:
        self._oracles = oracles
        self._market = market = oracles.market
        self._convex = convex = convex_part(market)
        self._by_column = sp.csc_array(convex.program.matrix)
        self._coupling = sp.csc_array(market.coupling.matrix)
        flows = np.flatnonzero(market.is_flow[convex.columns])
        self._grid = grid = ShiftFactors(convex.program, flows, len(market.system))
        self.scale = np.zeros(grid.n_places)
        self.scale[market.system], self.scale[grid.limits] = merit.scale, merit.price
        self.first_duals = merit.duals[convex.rows]

        self._x = merit.x[convex.columns]
        self._price, self._last_duals = merit.price, self.first_duals
        self._chords = Chords(convex.program)
        self._chords.move_anchor(self._x)
        cost = market.coupling.reduced_cost(merit.duals[market.system])
        self._patches = Patches(market, oracles.thermal.respond(cost)[0])
        self._schedules = Schedules(oracles)
        self._schedules.probe(cost)

        self._basic = merit.basic_columns[convex.columns]
        self._basic_places = np.append(merit.basic_rows[convex.rows], self._basic[grid.flows])
        self._basic[grid.flows] = False
        self._basic_slacks = np.zeros((2, grid.n_places), dtype=bool)
        self._basic_shares = np.ones(len(oracles.general), dtype=bool)
        self._tight_cells = np.zeros(0, dtype=np.int64)
        self._idle = np.zeros(grid.n_places, dtype=np.int64)
        self._solves = 0

    @property
    def is_dense(self) -> bool:
        """Whether the master runs on shift factors, which makes a solve dear beside a probe."""
        return bool(len(self._grid.flows))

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

    def solve(self, best: Array, width: Array) -> Mix | None:
        """Solve with the duals within `width` of `best`. None if that is unbounded."""
        convex, grid = self._convex.program, self._grid
        schedules, patches = self._schedules, self._patches
        # Growing patience ends any cycle of forgetting and rediscovering the same things.
        self._solves += 1
        patience = PATIENCE + self._solves // 20
        centre = grid.place_duals(best)
        priced = np.abs(centre) > TIGHT * self.scale
        grid.exclude((self._idle > patience) & ~priced)
        grid.include(grid.limits[priced[grid.limits]])
        places = grid.places
        boxed = places[self.scale[places] > 0]

        patches.move_keys()
        key, key_cost = patches.key_point()
        changes, change_cost = patches.changes()
        points = sp.hstack([schedules.points(), changes], format="csc")
        point_cost = np.append(schedules.cost, change_cost)
        whole, chord = self._with_columns(key, points, point_cost)
        ends = np.cumsum([convex.n_columns, len(chord), len(schedules.cost), len(patches)])
        start = np.zeros(ends[3])
        start[: ends[0]], start[ends[2] :] = self._x, patches.pool.weight
        if self.is_dense:
            whole = self._sifted(whole, start, best)
        overlaps, cells = patches.overlaps()
        program = self._with_mixing(grid.reduce(whole), overlaps).with_slacks(
            np.flatnonzero(self.scale[places] > 0), (centre + width)[boxed], (width - centre)[boxed]
        )

        start = np.append(start, np.zeros(2 * len(boxed)))
        columns = self._basic, np.zeros(len(chord), dtype=bool), schedules.basic, patches.pool.basic
        rows = self._basic_places[places], self._basic_shares, ~np.isin(cells, self._tight_cells)
        program = replace(program, offset=program.offset + key_cost)
        highs = Highs(program, DENSE if self.is_dense else WARM)
        highs.set_basis(
            np.concatenate([*columns, *self._basic_slacks[:, boxed]]),
            np.concatenate(rows),
            np.clip(start, program.lower, program.upper),
        )
        solution = highs.solve()
        if solution.status == "infeasible":
            raise InfeasibleError
        if solution.x is None or solution.duals is None:
            return None

        basic_columns, basic_rows = highs.basis()
        self._basic, _, schedules.basic, basic_patches, basic_slacks = np.split(basic_columns, ends)
        self._basic_slacks[:, boxed] = basic_slacks.reshape(2, -1)
        self._basic_places[places], self._basic_shares, loose = np.split(
            basic_rows, np.cumsum([len(places), len(self._basic_shares)])
        )
        self._tight_cells = cells[~loose]
        self._idle[places] = np.where(self._basic_places[places], self._idle[places] + 1, 0)
        duals = convex.admissible(grid.row_duals(solution.duals[: len(places)]))
        self._last_duals = duals
        new_limits = grid.complete(whole, solution.x[: ends[3]])
        self._idle[grid.places[len(places) :]] = 0

        x, moves, shares, weights, slack = np.split(solution.x, ends)
        self._x = x = x + np.bincount(chord, moves, len(x))
        self._chords.move_anchor(x)
        patches.record(weights, basic_patches, patience)
        weights = np.append(shares, weights)
        binding = np.zeros(grid.n_places, dtype=bool)
        binding[boxed] = slack.reshape(2, -1).sum(axis=0) > FEASIBILITY
        return Mix(
            duals,
            solution.objective,
            self._convex.expand(x) + key + points @ weights,
            convex.value(x) + key_cost + dot(point_cost, weights),
            binding,
            new_limits,
        )

    def _with_columns(
        self, key: Array, points: sp.csc_array, point_cost: Array
    ) -> tuple[Program, Array]:
        """Follow the convex part's columns by chords, general schedules and patches."""
        convex = self._convex.program
        squares, anchor = self._chords.columns, self._chords.anchor
        taken = np.zeros(convex.n_rows)
        taken[self._market.system] = self._coupling @ key
        program = replace(
            convex.fixed(squares, anchor),
            row_lower=convex.row_lower - taken,
            row_upper=convex.row_upper - taken,
            quadratic=np.zeros(convex.n_columns),
            offset=convex.offset + float(convex.quadratic[squares] @ anchor**2),
        )
        chord, lower, upper, slope = self._chords.segments()
        program = program.with_columns(lower, upper, slope, entries=self._by_column[:, chord])
        entries = sp.csr_array(self._coupling @ points)
        entries.resize((convex.n_rows, points.shape[1]))
        shares = np.zeros(points.shape[1])
        return program.with_columns(shares, 1.0, point_cost, entries=entries), chord

    def _sifted(self, program: Program, x: Array, best: Array) -> Program:
        """Leave the columns that recent duals hold firmly at a bound out of the shift factors."""
        move = np.abs(self._last_duals - best)[self._market.system].mean()
        margin = min(SIFTING_MARGIN * self._price, move or np.inf) * abs(program.matrix).sum(axis=0)
        costs = np.array([program.reduced_cost(duals) for duals in (best, self._last_duals)])
        resting = (x == program.lower) & (costs.min(axis=0) > margin)
        resting |= (x == program.upper) & (costs.max(axis=0) < -margin)
        resting[self._grid.flows] = False
        return program.fixed(resting, x[resting])

    def _with_mixing(self, program: Program, overlaps: sp.csr_array) -> Program:
        """Add the rows that make the last columns' weights a convex combination."""
        convexity = self._schedules.convexity()
        mixing = sp.block_diag([convexity, overlaps], format="csr")
        mixing = sp.csr_array(
            (mixing.data, mixing.indices + program.n_columns - mixing.shape[1], mixing.indptr),
            shape=(mixing.shape[0], program.n_columns),
        )
        least = np.where(np.arange(mixing.shape[0]) < convexity.shape[0], 1.0, -np.inf)
        return program.with_rows(mixing, least, 1.0)
