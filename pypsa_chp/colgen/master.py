"""The restricted master: the cheapest convex combination of the schedules found so far."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, EVERY, Array, dot, pick
from pypsa_chp.colgen.convex import Chords, convex_part
from pypsa_chp.colgen.duals import DualSpace, MarketDuals
from pypsa_chp.colgen.master_lp import MasterLp
from pypsa_chp.colgen.merit_order import MeritOrder
from pypsa_chp.colgen.patches import Patches, WholeMix, overlap_duals
from pypsa_chp.colgen.restricted import RestrictedProgram
from pypsa_chp.colgen.schedules import ScheduleColumns
from pypsa_chp.colgen.sifting import columns_to_fix
from pypsa_chp.colgen.trust_region import TrustRegion
from pypsa_chp.colgen.warm_start import MasterWarmStart
from pypsa_chp.colgen.working_set import WorkingSet
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.grid.screening import screen
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.factored import PrimalDualPoint
from pypsa_chp.solvers.ipm.predictor_corrector import StartingPoint
from pypsa_chp.solvers.sifting import Sifting
from pypsa_chp.solvers.time_limit import check_time, with_grace
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

# An unused patch or a slack limit is dropped after MAX_AGE solves. That age grows by one every
# SOLVES_PER_AGE solves, which ends any cycle of dropping and finding the same things.
MAX_AGE, SOLVES_PER_AGE = 4, 20
# A trust region this many times a typical price may mean infeasibility. Only all columns can tell.
WIDEST_SIFTED = 1e3
# From this many binding limits on, the interior point method is faster than the simplex method.
INTERIOR_LIMITS, INTERIOR_LIMITS_PER_CASE = 200, 15
INTERIOR_MARGIN = 0.02  # interior points drift, so limits within this share of binding are added


@dataclass(frozen=True)
class MasterSolution:
    """The outcome of one solve. If it is `in_hull`, its `cost` is an upper bound on the hull's."""

    duals: Array  # in the master's `DualSpace`
    objective: float  # of the LP, with the trust region's slacks
    x: Array  # as a point of the market
    cost: float  # of that point
    binding: Array  # by dual: whether the trust region binds
    n_new: int  # the limits that it violates, plus the fixed columns that would improve it
    in_hull: bool  # whether it meets all system-wide rows and all limits of the grid
    is_vertex: bool  # whether the simplex method found it
    whole: WholeMix  # the whole plans that are part of `x`


class Master:
    """Keeps the columns and the limits found so far, and solves the LP over them.

    It `is_dense` in the PTDF formulation. A solve then costs far more than a call of the oracles.
    """

    def __init__(self, oracles: Oracles, merit: MeritOrder) -> None:
        self._oracles, self._price, market = oracles, merit.price, oracles.market
        formulation, n_system = PtdfFormulation(market.program, market.grid), len(market.system)
        convex = convex_part(market, formulation)
        self.space = DualSpace(convex, formulation, WorkingSet(merit.limits.keys), n_system)
        self.is_dense = market.grid.uses_ptdf
        self.first_duals = np.append(merit.duals[convex.rows], merit.limits.duals)
        system = convex.rows[convex.rows < n_system]
        self._system_matrix = sp.csc_array(formulation.base.matrix[system])
        self._row_scale = np.pad(merit.scale[system], (0, len(convex.rows) - len(system)))

        basis = merit.basis.presolved(convex)
        self._last = MasterWarmStart(basis, self.first_duals, len(market.nonconvex_owners))
        self._chords = Chords(convex.program)
        self._chords.move_anchor(self._last.convex.x)
        cost = market.system_program.reduced_cost(merit.duals[market.system])
        self._patches = Patches(market, oracles.thermal.best_plans(cost).plans)
        self._schedules = ScheduleColumns(oracles)
        with with_grace():
            self._schedules.add_responses(cost)
        self._sifting, self._solves = Sifting(convex.program.n_columns, FEASIBILITY), 0
        if not self.is_dense:
            self._sifting.give_up()

    def first_region(self) -> TrustRegion:
        """Return a trust region around the merit order's duals."""
        # Limits on explicit flows can always be met, and so need no slack.
        limit_scale = self._price * self.is_dense
        scale = np.append(self._row_scale, np.full(len(self.space.limits), limit_scale))
        return TrustRegion(self.first_duals, scale, limit_scale)

    @property
    def suits_interior(self) -> bool:
        """Whether so many limits bind that the interior point method beats the simplex method."""
        grid, duals = self.space.formulation.grid, self._last.duals[len(self._row_scale) :]
        least = max(INTERIOR_LIMITS, INTERIOR_LIMITS_PER_CASE * len(grid.flow))
        binding = self.space.limits.keys[: len(duals)][duals != 0]
        # The limit of a radial branch is a short row, which the simplex method handles well.
        return self.is_dense and len(binding) >= least and grid.count_meshed(binding) >= least

    @property
    def n_responses(self) -> int:
        """The number of the master's columns that came from the oracles."""
        return len(self._patches) + len(self._schedules)

    def explore(self, system_duals: Iterable[Array], n_for_all: int) -> None:
        """Add the thermal units' responses to each of these duals, without a bound from them.

        The other non-convex owners, whose oracles are slower, respond to the first `n_for_all`.
        """
        system = self._oracles.market.system_program

        def plans() -> Iterator[Array]:
            for k, duals in enumerate(system_duals):
                check_time()
                cost = system.reduced_cost(system.admissible(duals))
                if k < n_for_all:
                    self._schedules.add_responses(cost)
                yield self._oracles.thermal.best_plans(cost).plans

        self._patches.add(plans())

    def add_responses(self, system_duals: Array) -> float:
        """Add the non-convex owners' best responses, and return the sum of their reduced costs."""
        check_time()  # the thermal oracle calls no solver that would
        cost = self._oracles.market.system_program.reduced_cost(system_duals)
        thermal = self._oracles.thermal.best_plans(cost)
        others = self._schedules.add_responses(cost)
        self._patches.add([thermal.plans], thermal.whole)
        return float(thermal.least_cost.sum()) + others

    def evaluate(self, duals: Array) -> tuple[float, int]:
        """Evaluate the Lagrangian dual function at a point of the `DualSpace`.

        Return its value, which is a lower bound, and how many new columns the responses gave.
        """
        prices, known = self.space.in_market(duals), self.n_responses
        convex = prices.dualise_limits(self.space.convex)
        value, n_new = self.add_responses(prices.system), self.n_responses - known
        if len(self._chords.columns):
            n_new += self._chords.add(convex.box_minimiser(convex.reduced_cost(prices.convex)))
        return value + convex.dual_bound(prices.convex), n_new

    def restricted(self) -> tuple[RestrictedProgram, Array]:
        """Return the LP of all columns found so far, and the last solution as a point of it."""
        columns = self._chords, self._schedules, self._patches
        restricted = RestrictedProgram(self.space.convex, self._system_matrix, *columns)
        x = restricted.point(self._last.convex.x, self._patches.pool.weight)
        x[restricted.schedules] = self._schedules.weight
        return restricted, x

    def solve(
        self, region: TrustRegion, accuracy: float | None, *, is_frozen: bool = False
    ) -> MasterSolution | None:
        """Solve with the duals inside the trust region. None if that is unbounded.

        Given a relative `accuracy`, a master that suits the interior point method uses that. One
        that `is_frozen` only gains limits, so its solution stays near the one before.
        """
        check_time()
        space, sifting = self.space, self._sifting
        self._solves += 1
        accuracy = accuracy if self.suits_interior else None
        is_interior = accuracy is not None
        max_age = np.inf if is_frozen else MAX_AGE + self._solves // SOLVES_PER_AGE
        has_price = (np.abs(region.centre) > TIGHT * region.scale)[len(self._row_scale) :]
        # An interior point that drifts across a dropped limit costs a whole iteration.
        space.limits.refresh(has_price, np.inf if is_interior else max_age)

        if not is_frozen:
            self._patches.move_keys()
        restricted, start = self.restricted()
        start[restricted.schedules] = 0.0
        best, last = space.in_market(region.centre), space.in_market(self._last.duals)
        if region.wider_than(WIDEST_SIFTED).any():
            sifting.give_up()
        chosen = np.zeros(len(start), dtype=bool)
        if sifting.is_on:
            chosen = columns_to_fix(restricted, start, best, last, self._price, is_interior)
            # The simplex routine keeps unused investments fixed, and frees them, by itself.
            chosen[restricted.convex] &= ~self._last.convex.fixed_investments
        sifting.fix(chosen)
        lp = MasterLp(restricted, space, region, start, sifting.fixed)
        try:
            found = self._simplex(lp) if accuracy is None else self._interior(lp, last, accuracy)
        except InfeasibleError:
            if not sifting.give_up():
                raise
            return self.solve(region, accuracy, is_frozen=is_frozen)
        if found is None:
            return (
                self.solve(region, accuracy, is_frozen=is_frozen)
                if space.limits.activate_all()
                else None
            )
        whole = self._patches.whole_plans(lp.restricted_point(found.x)[restricted.patches])
        reduced_cost = restricted.reduced_cost(self._record(lp, found, max_age))
        freed = sifting.price_out(reduced_cost, start == restricted.program.lower)
        solution = self._screen(lp, found, whole, freed, is_vertex=not is_interior)
        region.extend(len(space))
        return solution

    def _simplex(self, lp: MasterLp) -> PrimalDualPoint | None:
        start = self._last.basis_for(lp, self._schedules.basic, self._patches.pool.basic)
        return lp.by_simplex(start, is_dense=self.is_dense)

    def _interior(self, lp: MasterLp, last: MarketDuals, accuracy: float) -> PrimalDualPoint:
        """Solve by the interior point method, starting from the last solution and its duals."""
        restricted, formulation = lp.restricted, self.space.formulation
        before = formulation.with_flows(restricted.market_point(lp.start)[0])
        overloads = formulation.overloads(before, lp.keys)[lp.cells]
        x = np.concatenate([lp.start[lp.free], overloads, np.zeros(2 * len(lp.slack_rows))])
        duals = pick(self.space.padded(self._last.duals), lp.dual_index)
        gain, stop = -restricted.reduced_cost(last)[restricted.patches], restricted.program.n_rows
        of_overlaps = overlap_duals(restricted.overlaps, gain)
        duals[stop - len(of_overlaps) : stop] = of_overlaps
        return lp.by_interior_point(StartingPoint(x, duals, self._price), self._cases(), accuracy)

    def _cases(self) -> Array:
        """Return the case of each dual, or EVERY if its row has no single case."""
        space, market = self.space, self._oracles.market
        rows, scenarios = market.layout.rows, len(market.layout.window.probability)
        snapshot, scenario = rows["snapshot"].to_numpy(), rows["scenario"].to_numpy()
        case = np.where(snapshot == EVERY, EVERY, snapshot * scenarios + np.maximum(scenario, 0))
        of_rows = np.pad(case, (0, market.program.n_rows - len(case)), constant_values=EVERY)
        return np.append(of_rows[space.convex.rows], space.formulation.cases(space.limits.keys))

    def _record(self, lp: MasterLp, found: PrimalDualPoint, max_age: float) -> MarketDuals:
        """Keep a solution as the next start, age the patches and limits, and return its duals."""
        space, restricted = self.space, lp.restricted
        padded = np.zeros(len(space) + 1)
        padded[lp.dual_index] = found.duals
        duals = space.in_market(padded[:ABSENT])
        basic = self._last.record(lp, found, np.append(duals.convex, duals.limits.duals))
        self._chords.move_anchor(self._last.convex.x)
        x, schedules = lp.restricted_point(found.vertex.x), restricted.schedules
        self._schedules.weight, self._schedules.basic = x[schedules], basic[schedules]
        self._patches.record(x[restricted.patches], basic[restricted.patches], max_age)
        space.limits.record(~found.vertex.rows[restricted.program.n_rows :])
        return duals

    def _screen(
        self, lp: MasterLp, found: PrimalDualPoint, whole: WholeMix, freed: int, is_vertex: bool
    ) -> MasterSolution:
        """Screen a solution against all limits of the grid, and add those that it violates."""
        space, formulation = self.space, self.space.formulation
        x, cost = lp.restricted.market_point(lp.restricted_point(found.x))
        x = formulation.with_flows(x)
        seen = screen(formulation, x, lp.keys, margin=0.0 if is_vertex else INTERIOR_MARGIN)
        space.limits.add(seen.new_keys)

        residual = found.excess.copy()
        residual[lp.slack_rows] += lp.slacks(found.x).sum(axis=0)
        is_soft = formulation.grid.overload_cells(lp.keys) >= 0
        residual[lp.restricted.program.n_rows + np.flatnonzero(is_soft)] = 0.0
        binding = np.zeros(len(space), dtype=bool)
        binding[lp.slack_duals] = lp.slacks(found.vertex.x).sum(axis=0) > FEASIBILITY
        # Charging for the residuals that the tolerance lets pass keeps the cost an upper bound.
        cost = cost + seen.overload_cost + dot(np.abs(residual), np.abs(found.duals))
        duals, objective = space.padded(self._last.duals), lp.lp.sparse_part.value(found.x)
        n_new = seen.n_violated + freed
        in_hull = seen.is_secure and bool((residual <= FEASIBILITY).all())
        return MasterSolution(duals, objective, x, cost, binding, n_new, in_hull, is_vertex, whole)
