"""The restricted master: the cheapest mix of known schedules, with its duals kept in a box."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.exact.convex import Chords, convex_part
from pypsa_chp.exact.merit import Merit
from pypsa_chp.exact.patches import Patches, overlap_duals
from pypsa_chp.exact.restricted import Restricted
from pypsa_chp.exact.schedules import Schedules
from pypsa_chp.grid.shift_factors import ShiftFactors
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.factored import Estimate, Factored
from pypsa_chp.solvers.highs import DENSE, WARM, Highs
from pypsa_chp.solvers.interior import Guess, approach
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

PATIENCE = 4  # solves for which an unused patch or line limit is kept
SIFTING_MARGIN = 0.05  # relative to a typical price
INTERIOR_LIMITS = 200  # from this many line limits on, interior points are faster than pivots
INTERIOR_MARGIN = 0.02  # an inner point drifts, so limits this near to binding are included too


class InteriorFailedError(Exception):
    """The interior point method could not solve the master."""


@dataclass(frozen=True)
class Mix:
    """A solution of the master. If it is `in_hull`, its cost bounds the hull's value."""

    duals: Array  # of every row of the convex part, the system-wide ones first
    objective: float
    x: Array
    cost: float
    binding: Array  # by place: whether the box held the dual back
    new_limits: int
    is_feasible: bool  # for the rows present, without help from the box

    @property
    def in_hull(self) -> bool:
        return self.is_feasible and not self.new_limits


class Master:
    """Holds the columns found so far, and the basis from which the next solve starts.

    `scale` is the natural size of the dual of each place (see `shift_factors`) that has a box,
    and zero for the others.
    """

    def __init__(self, oracles: Oracles, merit: Merit) -> None:
        self._oracles = oracles
        self._market = market = oracles.market
        self._convex = convex = convex_part(market)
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

    @property
    def suits_interior(self) -> bool:
        """Whether it has so many line limits that interior points are faster than pivots."""
        places = self._grid.places
        limits = np.isin(places, self._grid.limits).sum()
        return bool(limits >= max(INTERIOR_LIMITS, np.count_nonzero(self.scale[places]) / 3))

    def collect(self, duals: Array, *, thermal_only: bool = False) -> tuple[float, int]:
        """Add the non-convex owners' responses. Return their value, and how many are new."""
        cost = self._market.coupling.reduced_cost(duals[self._market.system])
        plan, thermal = self._oracles.thermal.respond(cost)
        general, new = (0.0, 0) if thermal_only else self._schedules.probe(cost)
        return float(thermal.sum() + general), new + self._patches.offer(plan)

    def probe(self, duals: Array) -> tuple[float, int]:
        """Collect all responses. Return the lower bound that the duals prove, and the news."""
        program = self._convex.program
        value, new = self.collect(duals)
        if len(self._chords.columns):
            new += self._chords.offer(program.box_minimiser(program.reduced_cost(duals)))
        return value + program.dual_bound(duals), new

    def solve(self, best: Array, width: Array, accuracy: float | None) -> Mix | None:
        """Solve with the duals within `width` of `best`. None if that is unbounded.

        Given a relative `accuracy`, a master that suits the interior point method uses that.
        """
        grid, patches = self._grid, self._patches
        self._solves += 1
        centre = grid.place_duals(best)
        priced = np.abs(centre) > TIGHT * self.scale
        grid.exclude((self._idle > self._patience) & ~priced)
        grid.include(grid.limits[priced[grid.limits]])
        places, interior = grid.places, accuracy is not None and self.suits_interior
        boxed_rows = np.flatnonzero(self.scale[places] > 0)
        boxed = places[boxed_rows]

        patches.move_keys()
        step = Restricted(self._convex, self._coupling, self._chords, self._schedules, patches)
        whole, ends = step.program, step.ends
        start = np.zeros(ends[3] + 2 * len(boxed))
        start[: ends[0]], start[ends[2] : ends[3]] = self._x, patches.pool.weight
        if self.is_dense and not interior:
            whole = self._sifted(whole, start[: ends[3]], best)
        lp = grid.reduce(whole)
        box = (centre + width)[boxed], (width - centre)[boxed]
        lp = lp.grown_to(step.with_mixing(lp.outline).with_slacks(boxed_rows, *box))

        if interior and accuracy is not None:
            if (found := self._approach(step, lp, start, boxed_rows, accuracy)) is None:
                raise InteriorFailedError
        elif (found := self._pivot(step, lp, start, boxed)) is None:
            return None
        self._remember(step, found, boxed)
        new_limits = grid.complete(whole, found.x[: ends[3]], INTERIOR_MARGIN if interior else 0.0)
        self._idle[grid.places[0 if interior else len(places) :]] = 0

        binding, missing = np.zeros(grid.n_places, dtype=bool), found.excess.copy()
        binding[boxed] = found.rounded[ends[3] :].reshape(2, -1).sum(axis=0) > FEASIBILITY
        missing[boxed_rows] += found.x[ends[3] :].reshape(2, -1).sum(axis=0)
        x, cost = step.market_point(found.x)
        return Mix(
            self._last_duals,
            lp.outline.value(found.x),
            x,
            # Charging for what the tolerance lets pass keeps the cost on the safe side.
            cost + dot(np.abs(missing), np.abs(found.duals)),
            binding,
            new_limits,
            bool((missing <= FEASIBILITY).all()),
        )

    @property
    def _patience(self) -> int:
        """It grows, which ends any cycle of forgetting and rediscovering the same things."""
        return PATIENCE + self._solves // 20

    def _approach(
        self, step: Restricted, lp: Factored, start: Array, boxed_rows: Array, accuracy: float
    ) -> Estimate | None:
        """Solve by the interior point method, from the last solution."""
        grid, duals = self._grid, np.zeros(lp.outline.n_rows)
        duals[: len(grid.places)] = grid.place_duals(self._last_duals)[grid.places]
        gain = -step.program.reduced_cost(self._last_duals)[step.ends[2] :]
        duals[len(duals) - len(step.cells) :] = overlap_duals(step.overlaps, gain)
        coupling = np.isin(np.arange(len(duals)), boxed_rows)
        return approach(lp, coupling, Guess(start, duals, self._price), accuracy)

    def _pivot(self, step: Restricted, lp: Factored, start: Array, boxed: Array) -> Estimate | None:
        """Solve by the simplex method, from the last basis."""
        columns = self._basic, np.zeros(len(step.chord), dtype=bool), self._schedules.basic
        loose_cells = ~np.isin(step.cells, self._tight_cells)
        highs = Highs(lp.explicit(), DENSE if self.is_dense else WARM)
        highs.set_basis(
            np.concatenate([*columns, self._patches.pool.basic, *self._basic_slacks[:, boxed]]),
            np.concatenate(
                [self._basic_places[self._grid.places], self._basic_shares, loose_cells]
            ),
            np.clip(start, lp.outline.lower, lp.outline.upper),
        )
        solution = highs.solve()
        if solution.status == "infeasible":
            raise InfeasibleError
        if solution.x is None or solution.duals is None:
            return None
        excess = np.zeros(lp.outline.n_rows)
        return Estimate(solution.x, solution.x, solution.duals, *highs.basis(), excess)

    def _remember(self, step: Restricted, found: Estimate, boxed: Array) -> None:
        """Keep the solution and its basis for the next solve."""
        grid, places, ends = self._grid, self._grid.places, step.ends
        self._basic, _, self._schedules.basic, patches, slacks = np.split(found.basic_columns, ends)
        self._basic_slacks[:, boxed] = slacks.reshape(2, -1)
        self._basic_places[places], self._basic_shares, loose = np.split(
            found.basic_rows, np.cumsum([len(places), len(self._basic_shares)])
        )
        self._tight_cells = step.cells[~loose]
        self._idle[places] = np.where(self._basic_places[places], self._idle[places] + 1, 0)
        duals = grid.row_duals(found.duals[: len(places)])
        self._last_duals = self._convex.program.admissible(duals)
        self._x = step.convex_point(found.rounded)
        self._chords.move_anchor(self._x)
        self._patches.record(found.rounded[ends[2] : ends[3]], patches, self._patience)

    def _sifted(self, program: Program, x: Array, best: Array) -> Program:
        """Leave the columns that recent duals hold firmly at a bound out of the shift factors."""
        move = np.abs(self._last_duals - best)[self._market.system].mean()
        margin = min(SIFTING_MARGIN * self._price, move or np.inf) * abs(program.matrix).sum(axis=0)
        costs = np.array([program.reduced_cost(duals) for duals in (best, self._last_duals)])
        resting = (x == program.lower) & (costs.min(axis=0) > margin)
        resting |= (x == program.upper) & (costs.max(axis=0) < -margin)
        resting[self._grid.flows] = False
        return program.fixed(resting, x[resting])
