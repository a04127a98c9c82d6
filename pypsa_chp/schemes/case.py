"""What the pricing rules share: one market, its hull solution and its schedule."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.clearing.schedule import Schedule, find_schedule
from pypsa_chp.errors import InfeasibleError, PricingError, UnboundedError, warn
from pypsa_chp.exact.search import Hull, maximise_dual
from pypsa_chp.market.compact import compact_program
from pypsa_chp.market.market import Market
from pypsa_chp.network.formulation import Formulation
from pypsa_chp.options import Options
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.progress import stage
from pypsa_chp.solvers.program import Program, relative_gap
from pypsa_chp.solvers.solver import NEVER, Deadline
from pypsa_chp.tolerances import TIGHT


@dataclass(frozen=True)
class Prices:
    """Duals of the system-wide rows, and whatever the rule learnt on the way."""

    duals: Array
    held: Array | None = None  # owners that are not free to leave the schedule
    hull: Hull | None = None
    primal_objective: float | None = None


@dataclass
class Case:
    """`committed` holds, by scheme, the duals that are settled already, and NaN elsewhere."""

    market: Market
    options: Options
    formulate: Callable[[bool], Formulation]  # builds the model anew, with or without the fleet
    committed: dict[str, Array] = field(default_factory=dict)
    _dispatched: tuple[Schedule, Hull] | None = None

    @cached_property
    def oracles(self) -> Oracles:
        return Oracles(self.market)

    @cached_property
    def hull(self) -> Hull:
        return self.maximise(self.market, self.options.tolerance)

    @cached_property
    def compact(self) -> Program:
        """The market's MILP, which the schedule and the LMPs share."""
        return compact_program(self.market, 3)

    def pinned(self, market: Market, scheme: str) -> Market:
        return market.committed_to(self.committed[scheme]) if scheme in self.committed else market

    def maximise(self, market: Market, tolerance: float) -> Hull:
        """Return the exact hull prices of this market or of one derived from it."""
        if market.is_convex:
            return self.solve_convex(market.program.relaxed())
        oracles = self.oracles if market is self.market else Oracles(market)
        with stage("hull prices", self.options.progress) as report:
            return maximise_dual(
                oracles, tolerance, Deadline.after(self.options.time_limit), report
            )

    def solve_convex(self, program: Program, deadline: Deadline = NEVER) -> Hull:
        """Solve a convex program, which is its own hull."""
        solution = self.options.solver.convex(program, self.market.system, deadline)
        if solution.status == "infeasible":
            raise InfeasibleError
        if solution.status == "unbounded":
            raise UnboundedError
        if solution.x is None or solution.duals is None:
            raise PricingError(
                f"The solver stopped at a limit before it had prices: {solution.reason}. Raise "
                "time_limit, or the limits in solver_options."
            )
        duals = self.market.coupling.admissible(solution.duals[self.market.system])
        value = solution.objective
        return Hull(duals, value, value, solution.x, np.array([[value, value]]))

    def require_convergence(self, scheme: str, hull: Hull) -> None:
        gap = relative_gap(hull.upper, hull.lower)
        if gap > max(self.options.tolerance, TIGHT):
            warn(
                f"The search for '{scheme}' prices stopped {hull.ending}, with a gap of {gap:.2g}."
            )

    def dispatch_at(self, schedule: Schedule) -> Hull:
        """Return the cheapest dispatch with a schedule's integer decisions, and its duals."""
        if self.market.is_convex:
            return self.hull
        if self._dispatched is None or self._dispatched[0] is not schedule:
            x = np.append(schedule.x, np.zeros(self.compact.n_columns - len(schedule.x)))
            self._dispatched = schedule, self.solve_convex(self.compact.with_integers_at(x))
        return self._dispatched[1]

    @cached_property
    def schedule(self) -> Schedule:
        """The schedule to settle. It is solved, unless another was set in its place."""
        options, hull = self.options, self.hull
        if self.market.is_convex:
            return Schedule.at(self.market, hull.x, hull.lower, solved=True)
        with stage("schedule", options.progress) as report:
            deadline = Deadline.after(options.schedule_time_limit)
            schedule = find_schedule(
                self.oracles, self.compact, hull, options.solver, options.mip_gap, deadline, report
            )
        gap = relative_gap(schedule.cost, schedule.bound)
        if gap > options.mip_gap + TIGHT:
            cause = (
                "early, by the solver's decision," if deadline.left else "at schedule_time_limit"
            )
            warn(
                f"The search for a schedule stopped {cause} with a gap of {gap:.2g}, above mip_gap="
                f"{options.mip_gap:g}. LMPs and uplift depend on the schedule; hull prices don't."
            )
        return schedule
