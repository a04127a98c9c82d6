"""A built market with its options, and the two solves that the later stages apply to it.

Both solves also take a market that a pricing rule has derived from the built one.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.commitments import maximise_with_much_dispatch
from pypsa_chp.colgen.search import HullSolution, maximise_dual
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.errors import InfeasibleError, PricingError, UnboundedError
from pypsa_chp.grid.basis import Basis
from pypsa_chp.grid.lazy import limits_near, solve_convex
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.build import build_market
from pypsa_chp.market.compact import CompactMilp, compact_milp
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import duals_from_prices, row_weighting
from pypsa_chp.network.model.formulation import Formulation
from pypsa_chp.oracles.fixed_commitment import most_saving
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.progress import stage
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.time_limit import (
    NEVER,
    Deadline,
    TimeLimit,
    seconds_left,
    with_grace,
    without_time_limit,
)
from pypsa_chp.tolerances import ROUNDING

if TYPE_CHECKING:
    from pypsa_chp.options import Options

WithDuals = TypeVar("WithDuals", bound=Any)  # a dataclass with the fields `duals` and `limits`


@dataclass(frozen=True)
class CommittedPrices:
    """Realised prices that bind a scheme, as duals by system-wide row, NaN where it may choose."""

    duals: Array
    limits: LimitPrices | None = None  # the prices of the grid's limits behind them, if known


@dataclass(frozen=True)
class Clearing:
    """The schedule to settle, and the economic dispatch at its commitment if that is solved."""

    schedule: Schedule
    dispatch: HullSolution | None = None
    # Under the European clearing: the prices that support the schedule, and for comparison the cost
    # of the cheapest schedule found and the hull's value.
    supporting: HullSolution | None = None
    least_cost: float = np.nan
    hull_value: float = np.nan


@dataclass(frozen=True)
class Problem:
    """What the stage `build` returns: a market, and how it is to be cleared and priced."""

    formulation: Formulation  # PyPSA's model, from which the market was derived
    market: Market
    oracles: Oracles
    options: Options
    # Builds the model again with every unit in PyPSA's own rows, and none left to an oracle.
    written_out: Callable[[], Formulation]
    committed: Mapping[str, CommittedPrices]  # by scheme
    _time_limits: dict[str, TimeLimit] = field(default_factory=dict)  # by scheme

    @classmethod
    def of(
        cls, formulation: Formulation, options: Options, written_out: Callable[[], Formulation]
    ) -> Problem:
        market, committed = build_market(formulation, options.reserves), {}
        if (prices := options.committed_prices) is not None:
            duals = duals_from_prices(market, prices, "committed_prices", complete=False)
            if not np.isnan(duals).all():
                committed = dict.fromkeys((*options.schemes, "chp"), CommittedPrices(duals))
        return cls(formulation, market, Oracles(market), options, written_out, committed)

    @cached_property
    def compact(self) -> CompactMilp:
        """The market written as one MILP, which the schedule and the LMPs share."""
        return compact_milp(self.market)

    def timed(self, scheme: str) -> AbstractContextManager[None]:
        """Spend a block's time from the `time_limit` that this scheme has for all its work."""
        return self._time_limits.setdefault(scheme, TimeLimit(self.options.time_limit)).running()

    def can_use_own_hull(self, scheme: str) -> bool:
        """Tell whether the hull prices that a scheme needs are those of the unchanged market.

        They are not under `method="primal"`, nor if some of the scheme's prices are fixed.
        """
        has_fixed_prices = scheme in self.committed or not row_weighting(self.market).all()
        return self.options.method == "exact" and not has_fixed_prices

    def own_hull(self) -> HullSolution:
        """Solve the convex hull relaxation of the unchanged market."""
        # If "chp" needs a search of its own, this one must not use up its time.
        with self.timed("chp" if self.can_use_own_hull("chp") else "hull"):
            return self.solve_hull(self.oracles, keeps_search=self.options.needs_all_optima)

    def solve_hull(
        self, oracles: Oracles, tolerance: float | None = None, *, keeps_search: bool = False
    ) -> HullSolution:
        """Solve the convex hull relaxation of the oracles' market, by column generation.

        With `keeps_search` the solution holds the search, from which all optimal prices follow.
        """
        oracles = oracles.for_hull()
        market, tolerance = oracles.market, tolerance or self.options.tolerance
        if market.is_convex:
            return self.solve_convex(market, market.program.relaxed())
        with stage("hull prices", self.options.progress) as report:
            deadline = Deadline.after(seconds_left())
            search = oracles, tolerance, deadline, report
            # The set of all optimal prices is described from a master with whole schedules.
            hull = None if keeps_search else maximise_with_much_dispatch(*search)
            hull = hull or maximise_dual(*search, keeps_search=keeps_search)
        return with_fixed_duals(market, hull)

    def solve_convex(
        self,
        market: Market,
        program: Program,
        deadline: Deadline = NEVER,
        known: Array | None = None,
        start: Basis | None = None,
    ) -> HullSolution:
        """Solve a program without integers on a market's grid. It is its own convex hull.

        `known` has the keys of the grid's limits to start with, and `start` is a first basis.
        """
        solver, grid, rows = self.options.solver, market.grid, market.system
        with with_grace():
            found = solve_convex(
                solver,
                program,
                grid,
                rows,
                known,
                deadline,
                investments=market.investments,
                start=start,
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
        duals = market.system_program.admissible(solution.duals[rows])
        value, limits = solution.objective, found.limits.take(found.limits.keys >= 0)
        hull = HullSolution(duals, limits, value, value, solution.x, np.array([[value, value]]))
        return with_fixed_duals(market, replace(hull, basis=found.basis))

    def economic_dispatch(
        self, schedule: Schedule, similar: HullSolution | None = None
    ) -> HullSolution:
        """Return the cheapest dispatch with a schedule's integer decisions, and its duals.

        The LP starts from the `similar` dispatch of another schedule, if that has a basis.
        """
        market = self.market
        if market.is_convex:
            return self.own_hull()
        known, start = limits_near(market.program, market.grid, schedule.x), None
        if similar is not None and (start := similar.basis) is not None:
            known = np.union1d(known, start.binding)
        with without_time_limit():  # `time_limit` is for prices, and this is part of the schedule
            return self.solve_convex(
                market, self.compact.committed(schedule.x), NEVER, known, start
            )

    def cheapest_dispatch(self, schedule: Schedule, others: Sequence[Array]) -> HullSolution:
        """Return the cheapest of the economic dispatches of a schedule and of some other points.

        A point needs no LP if the duals of one that is solved prove that it is no cheaper.
        """
        market, best = self.market, self.economic_dispatch(schedule)
        solved = [best]
        for x in reversed(others):
            other = Schedule.at(market, x, schedule.bound, solved=True)
            bounds = (a.lower - most_saving(market, a.x, other.x, a.duals) for a in solved)
            if all(bound < best.lower - ROUNDING * abs(best.lower) for bound in bounds):
                with suppress(PricingError):
                    solved.append(self.economic_dispatch(other, solved[-1]))
                    best = min(best, solved[-1], key=lambda a: a.lower)
        return best


def with_fixed_duals(market: Market, found: WithDuals) -> WithDuals:
    """Put a market's fixed prices, which its program has as costs, among the duals found."""
    if (fixed := market.fixed_prices) is None:
        return found
    duals = np.where(np.isnan(fixed.duals), found.duals, fixed.duals)
    limits = found.limits and LimitPrices.joined([fixed.limits, found.limits])
    return replace(found, duals=duals, limits=limits)
