"""What the pricing rules share: one market, its hull solution and its schedule."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.search import HullSolution, maximise_dual
from pypsa_chp.commitment.reserve_allocation import with_least_reserve
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.search import find_schedule
from pypsa_chp.errors import InfeasibleError, PricingError, UnboundedError, warn
from pypsa_chp.grid.lazy import limits_near, solve_convex
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.compact import Compact, compact_market
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.network.model.formulation import Formulation
from pypsa_chp.options import Options
from pypsa_chp.oracles.network import with_fixed_prices
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.progress import stage
from pypsa_chp.solvers.program import Program, relative_gap
from pypsa_chp.solvers.solver import NEVER, Deadline
from pypsa_chp.solvers.time_limit import TimeLimit, seconds_left, with_grace, without_time_limit
from pypsa_chp.tolerances import FEASIBILITY, TIGHT


@dataclass(frozen=True)
class Prices:
    """Duals of the system-wide rows, and whatever the rule learnt on the way."""

    duals: Array
    held: Array | None = None  # owners that are not free to leave the schedule
    hull: HullSolution | None = None
    primal_objective: float | None = None
    limits: LimitPrices | None = None  # behind the duals, if these are optimal
    ranges: Array | None = None  # (2, row): the least and the greatest optimal dual, or NaN

    @classmethod
    def of(cls, found: HullSolution, **more: Any) -> Prices:
        # Short of the optimum, limit prices overstate what the network could earn.
        is_optimal = relative_gap(found.upper, found.lower) <= FEASIBILITY
        return cls(found.duals, limits=found.limits if is_optimal else None, **more)


Found = TypeVar("Found", HullSolution, Prices)


@dataclass
class Case:
    """`committed` holds, by scheme, the duals that are settled already, and NaN elsewhere.

    `committed_limits` holds the limit prices behind them, where those are known.
    """

    market: Market
    options: Options
    formulate: Callable[[bool], Formulation]  # builds the model anew, with or without the fleet
    committed: dict[str, Array] = field(default_factory=dict)
    committed_limits: dict[str, LimitPrices | None] = field(default_factory=dict)
    chp: Prices | None = None  # of the market as it is, once they are known
    found: dict[str, Prices | None] = field(default_factory=dict)  # by scheme; None while sought
    _dispatched: tuple[Schedule, HullSolution] | None = None
    _time_limits: dict[str, TimeLimit] = field(default_factory=dict)

    def timed(self, scheme: str) -> AbstractContextManager[None]:
        """Spend a block's time from the `time_limit` that this scheme has for all its work."""
        return self._time_limits.setdefault(scheme, TimeLimit(self.options.time_limit)).running()

    @cached_property
    def oracles(self) -> Oracles:
        return Oracles(self.market)

    @property
    def _hull_is_chp(self) -> bool:
        """Whether the market's own hull prices are those of the scheme "chp"."""
        is_pinned = "chp" in self.committed or not row_weighting(self.market).all()
        return self.options.method == "exact" and not is_pinned

    @cached_property
    def hull(self) -> HullSolution:
        # If "chp" needs a search of its own, this one must not use up its time.
        with self.timed("chp" if self._hull_is_chp else "hull"):
            return self.maximise(self.market, self.options.tolerance, is_chp=True)

    @cached_property
    def compact(self) -> Compact:
        """The market's MILP, which the schedule and the LMPs share."""
        return compact_market(self.market, 3)

    def without_schedule(self, *, in_haste: bool) -> Case | None:
        """Return the case of the hull prices alone, after a failure; None if they are not at hand.

        They are the prices that were asked for. Only their ranges may be left out: `in_haste`, or
        if the failure came in the search for them.
        """
        options = replace(self.options, schedule=None, schemes=("chp",), qualified=None)
        if options.method != "exact":  # then ranges and ties were meant for the LMPs
            options = replace(options, ranges=None, ties="any")
        alone = replace(self, options=options, found=dict(self.found))
        alone.oracles = self.oracles
        if self.found.get("chp") is not None:
            return alone
        if "hull" not in vars(self):
            return None
        # These two rules carry the hull's search on, and it cannot resume from within a step.
        is_cut = any(self.found.get(s, True) is None for s in ("chp", "min_make_whole"))
        is_cut = is_cut and self.chp is None
        if is_cut and (options.ties == "even" or not self._hull_is_chp):
            return None
        if self.chp is None and (is_cut or in_haste):
            alone.options = replace(options, ranges=None)
        alone.hull = self.hull
        return alone

    def pinned(self, market: Market, scheme: str) -> Market:
        """Return the market with the prices that a scheme cannot choose turned into costs.

        Those are the committed ones, and the zeros of snapshots without weight.
        """
        duals = np.where(row_weighting(market) == 0, 0.0, self.committed.get(scheme, np.nan))
        with with_grace():
            return with_fixed_prices(market, duals, self.committed_limits.get(scheme))

    def maximise(self, market: Market, tolerance: float, *, is_chp: bool = False) -> HullSolution:
        """Return the exact hull prices of this market or of one derived from it."""
        if market.is_convex:
            return self.solve_convex(market, market.program.relaxed())
        oracles = self.oracles if market is self.market else Oracles(market)
        with stage("hull prices", self.options.progress) as report:
            deadline = Deadline.after(seconds_left())
            keeps = is_chp and self.options.asks_firmness
            hull = maximise_dual(oracles, tolerance, deadline, report, keeps_search=keeps)
        return with_settled(market, hull)

    def exact_prices(self, market: Market, scheme: str, tolerance: float | None = None) -> Prices:
        """Return the hull prices of the market that a rule has derived from this one."""
        hull = self.maximise(self.pinned(market, scheme), tolerance or self.options.tolerance)
        self.require_convergence(scheme, hull)
        return Prices.of(hull)

    def solve_convex(
        self,
        market: Market,
        program: Program,
        deadline: Deadline = NEVER,
        known: Array | None = None,
    ) -> HullSolution:
        """Solve a convex program of a market, which is its own hull, from the `known` limits."""
        solver, grid = self.options.solver, market.grid
        with with_grace():
            found = solve_convex(
                solver,
                program,
                grid,
                market.system,
                known,
                deadline,
                investments=market.investments,
            )
        solution = found.solution
        if solution.status == "infeasible":
            raise InfeasibleError
        if solution.status == "unbounded":
            raise UnboundedError
        if solution.x is None or solution.duals is None:
            raise PricingError(
                f"The solver stopped at a limit before it had prices: {solution.reason}. Raise "
                "time_limit, or the limits in solver_options."
            )
        duals = market.system_program.admissible(solution.duals[market.system])
        value, limits = solution.objective, found.limits.take(found.limits.keys >= 0)
        hull = HullSolution(duals, limits, value, value, solution.x, np.array([[value, value]]))
        return with_settled(market, hull)

    def require_convergence(self, scheme: str, hull: HullSolution) -> None:
        gap = relative_gap(hull.upper, hull.lower)
        if gap > max(self.options.tolerance, TIGHT):
            warn(
                f"The search for '{scheme}' prices stopped {hull.ending}, with a gap of {gap:.2g}."
            )

    def dispatch_at(self, schedule: Schedule) -> HullSolution:
        """Return the cheapest dispatch with a schedule's integer decisions, and its duals."""
        if self.market.is_convex:
            return self.hull
        if self._dispatched is None or self._dispatched[0] is not schedule:
            market = self.market
            program = self.compact.committed(schedule.x)
            known = limits_near(market.program, market.grid, schedule.x)
            with without_time_limit():  # it belongs to the schedule
                self._dispatched = schedule, self.solve_convex(market, program, known=known)
        return self._dispatched[1]

    @cached_property
    def schedule(self) -> Schedule:
        """The schedule to settle. It is solved, unless another was set in its place."""
        options, hull = self.options, self.hull
        if self.market.is_convex:
            schedule = Schedule.at(self.market, hull.x, hull.lower, solved=True)
            return with_least_reserve(self.market, schedule)
        with stage("schedule", options.progress) as report:
            goal = options.goal
            found = find_schedule(self.oracles, self.compact, hull, options.solver, goal, report)
        schedule = found.schedule
        # The search changes a part of the dispatch at a time. The LMPs need the best of all.
        with stage("dispatch", options.progress), suppress(PricingError):
            dispatch = self.dispatch_at(schedule)
            schedule = Schedule.at(self.market, dispatch.x, schedule.bound, solved=True)
            schedule = with_least_reserve(self.market, schedule)
            self._dispatched = schedule, dispatch
        gap = relative_gap(schedule.cost, schedule.bound)
        if gap > goal.gap + TIGHT and (found.is_late or not goal.may_stall):
            early = "early, by the solver's decision" + (
                f" ({found.reason})," if found.reason else ","
            )
            cause = "at schedule_time_limit" if found.is_late else early
            above = "" if goal.may_stall else f", above mip_gap={goal.gap:g}"
            warn(
                f"The search for a schedule stopped {cause} with a gap of {gap:.2g}{above}. LMPs "
                "and uplift depend on the schedule; hull prices don't."
            )
        return schedule


def with_settled(market: Market, hull: Found) -> Found:
    """Put the prices that were settled beforehand in their place among those found."""
    if (settled := market.fixed_prices) is None:
        return hull
    duals = np.where(np.isnan(settled.duals), hull.duals, settled.duals)
    return replace(
        hull, duals=duals, limits=hull.limits and LimitPrices.joined([settled.limits, hull.limits])
    )
