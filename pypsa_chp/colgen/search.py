"""Maximise the Lagrangian dual function, until a point of the hull proves the maximum.

Each iteration solves the master within the trust region, and evaluates the dual function at the
master's duals and at points on the way to them from the best duals (Wentges, 1997). Every
evaluation gives a lower bound and new columns. A solution of the master that needs none of the
trust region's slacks and meets all limits gives an upper bound.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.master import Master, MasterSolution
from pypsa_chp.colgen.master_lp import InteriorFailedError
from pypsa_chp.colgen.merit_order import merit_order
from pypsa_chp.colgen.patches import WholeMix
from pypsa_chp.colgen.trust_region import FIRST_WIDTH
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError
from pypsa_chp.grid.basis import Basis
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import Deadline, TimeLimitError, with_grace, with_overtime
from pypsa_chp.tolerances import FEASIBILITY, INTERIOR_GAP, ROUNDING, TIGHT

MOST_ITERATIONS = 2000

# Widths of the trust region, in times a dual's scale.
WIDEST = 1e9  # if it still binds at this width, no price clears the market
WIDEST_INTERIOR = 1e4  # only the simplex method can tell whether a wider one truly binds
OPEN_WIDTH = 100  # up to which it grows for all duals while the predicted gain is small

# The *predicted gain* is the master's objective less the lower bound. These are relative ones.
SMALL_GAIN = 1e-4  # below it, a trust region that binds only slows the search down
FIRST_GAIN = 0.03  # a guess for the merit order's duals
FINAL_GAIN = 1e-5  # from here on each interior solve is accurate enough for an upper bound

# Random duals that a dense master draws in each iteration, for further columns. With the interior
# point method it draws more, to which only the thermal units respond.
SAMPLES, INTERIOR_SAMPLES = 6, 30

# Prices converge more slowly than the value. A market with few columns gets further iterations.
CHEAP_COLUMNS = 3000
POLISHING_ITERATIONS = 12

LATE = "at time_limit"

Report = Callable[[float], None]  # is told the relative gap


@dataclass(frozen=True)
class HullSolution:
    """The best duals found, and bounds on the least cost over the convex hull."""

    duals: Array  # (system-wide row,): the prices, times their weighting
    limits: LimitPrices  # the prices of the grid's limits behind them
    lower: float  # the dual function's value at `duals`, in currency
    upper: float  # the cost of `x`; infinite if no point of the hull was found
    x: Array  # (column of the market,): a convex combination of true schedules
    history: Array  # (iteration, 2): the lower and the upper bound
    ending: str = "at the limit of precision"  # why it stopped, should a gap remain
    search: ColumnGeneration | None = None  # kept on request, so that it can go on
    basis: Basis | None = None  # if one LP on a grid gave it, from which a similar LP can start


class ColumnGeneration:
    """One search: the master, the best bounds, and the trust region around the best duals."""

    def __init__(self, oracles: Oracles, tolerance: float) -> None:
        market, merit = oracles.market, merit_order(oracles.market)
        self.master = Master(oracles, merit)
        self._region = self.master.first_region()
        self.lower, self.upper, self.x = -np.inf, np.inf, merit.x
        self.whole: WholeMix | None = None  # the whole plans that are part of `x`
        self._history: list[tuple[float, float]] = []
        # The relative predicted gain, which sets the accuracy of the interior point method.
        self._gain, self._final_gain = FIRST_GAIN, max(tolerance, FINAL_GAIN)
        self._needs_vertex = False  # interior points have closed the gap as far as they can
        self._simplex_only = False
        self._is_frozen = False  # the duals are optimal, and the master only lacks limits
        self._vertex_cost = np.inf  # of the last solution, if that is a vertex and in the hull
        self._at_edge = np.zeros(0, dtype=bool)  # the last duals on the trust region's boundary
        self._snapshot = market.layout.rows["snapshot"].to_numpy()
        self._is_balance = (market.layout.rows["kind"] == "bus").to_numpy()
        self._random = np.random.default_rng(0)
        # The first columns are responses to duals from one edge of the trust region to the other.
        shifts = [share * FIRST_WIDTH * merit.scale for share in (-1.0, -0.3, 0.3, 1.0)]
        with suppress(TimeLimitError), with_overtime():
            self.master.explore((merit.duals[market.system] + s for s in shifts), len(shifts))

    def run(self, tolerance: float, spare: int, deadline: Deadline, report: Report) -> HullSolution:
        """Search for `spare` iterations beyond the `tolerance`, unless the gap closes sooner.

        No iteration begins after the `deadline`, and the time limit ends one that is under way.
        The bounds change only when a solve or an evaluation is complete, so they stay valid.
        """
        ending = f"after {MOST_ITERATIONS} iterations"
        for _ in range(MOST_ITERATIONS):
            try:
                with nullcontext() if self._history else with_overtime():
                    more = self._iterate()
            except TimeLimitError:
                ending = LATE
                break
            except SolverError as error:
                if not self._history:
                    raise
                ending = f"on a solver's failure ({error})"
                break  # the bounds so far stand, and the caller reports their gap
            self._history.append((self.lower, self.upper))
            gap = relative_gap(self.upper, self.lower)
            report(gap)
            # Half the tolerance leaves room for the final, separate evaluation of the lower bound.
            spare -= gap <= tolerance / 2
            if spare < 0 or gap <= ROUNDING or not more or not deadline.left:
                ending = HullSolution.ending if deadline.left else LATE
                break
        if ending == LATE and np.isinf(self.lower):
            with with_grace():
                self._evaluate(self._region.centre)
        lacks_upper = np.isinf(self.upper)
        try:
            with with_overtime():
                self._prefer_merit_order()
                if lacks_upper:
                    self._find_upper_bound()
        except TimeLimitError:
            ending = LATE
        if lacks_upper or ending == LATE:
            self._history.append((self.lower, self.upper))
        return self._result(ending)

    @property
    def vertex_gap(self) -> float:
        """The relative gap of the master's last solution; infinite unless a vertex in the hull."""
        return relative_gap(self._vertex_cost, self.lower)

    def finish(self, deadline: Deadline, report: Report) -> HullSolution:
        """Go on to an optimal vertex, which the set of all optimal prices is described from.

        The duals of `run` are kept if they prove to be optimal.
        """
        self._simplex_only, before, more = True, self._region.centre, True
        try:
            for _ in range(MOST_ITERATIONS):
                if self.vertex_gap <= ROUNDING or not more or not deadline.left:
                    break
                more = self._iterate()
                self._history.append((self.lower, self.upper))
                report(self.vertex_gap)
            self._evaluate(self.master.space.padded(before))
        except TimeLimitError:
            self._vertex_cost = np.inf  # the master may have been left between two solutions
            return self._result(LATE)
        return self._result(HullSolution.ending if deadline.left else LATE)

    def _iterate(self) -> bool:
        """Solve the master and respond to its duals. Return whether another iteration can help."""
        found, before = self._solve_master(), self.lower
        # At optimal duals all that is missing is a point within the limits. New columns would
        # only move the master to another of its optima, which violates other limits.
        is_optimal = found.is_vertex and relative_gap(found.objective, before) <= TIGHT
        self._is_frozen = bool(is_optimal and found.n_new and not found.binding.any())
        if self._is_frozen:
            return True
        centre, self._at_edge = self._region.centre, self._region.at_edge(found.duals)
        shares = (0.25, 0.5) if self.master.is_dense else (0.5,)
        n_new = found.n_new
        for duals in [*(centre + share * (found.duals - centre) for share in shares), found.duals]:
            value, n_columns = self._evaluate(duals)
            n_new += n_columns
        if self.master.is_dense:
            self._sample(centre, found.duals)

        actual = value - before if np.isfinite(before) else np.inf
        self._resize_region(found, found.objective - before, actual, n_new)
        has_risen = self.lower > before + ROUNDING * abs(self.lower)
        more = bool(n_new or found.binding.any() or has_risen)
        if not self._is_interior:
            return more
        self._update_accuracy(found, more)
        return True

    @property
    def _is_interior(self) -> bool:
        return not self._simplex_only and self.master.suits_interior

    def _solve_master(self) -> MasterSolution:
        """Solve the master, widening the trust region while it is unbounded. Update `upper`."""
        while (found := self._solve_once()) is None:
            self._region.resize(10)
            if self._region.wider_than(WIDEST).all():
                raise UnboundedError
        self._vertex_cost = found.cost if found.in_hull and found.is_vertex else np.inf
        if found.in_hull and found.cost <= self.upper:
            self.upper = found.cost
        if self.upper in (found.cost, np.inf):
            self.x, self.whole = found.x, found.whole
        return found

    def _solve_once(self) -> MasterSolution | None:
        """Allow the interior point method while it can help, and never again from then on."""
        too_wide = self._region.wider_than(WIDEST_INTERIOR).any()
        if not (self._simplex_only or self._needs_vertex or too_wide):
            accuracy = self._gain / 10 if self._gain > self._final_gain else INTERIOR_GAP
            with suppress(InteriorFailedError):
                return self.master.solve(self._region, accuracy, is_frozen=self._is_frozen)
        self._simplex_only = True
        return self.master.solve(self._region, None, is_frozen=self._is_frozen)

    def _evaluate(self, duals: Array) -> tuple[float, int]:
        """Do as `Master.evaluate`, and centre the trust region on these duals if they are best."""
        value, n_new = self.master.evaluate(duals)
        # Among equals the later duals win: the master's own are a vertex, and so rounder numbers.
        if value >= self.lower - ROUNDING * abs(self.lower):
            self._region.centre, self.lower = duals, value
        return value, n_new

    def _sample(self, start: Array, end: Array) -> None:
        """Add responses to random duals around the best, as far off as the master's last move."""
        space = self.master.space
        start, end, best = (space.in_market(a).system for a in (start, end, self._region.centre))
        move, count = end - start, INTERIOR_SAMPLES if self._is_interior else SAMPLES
        # Each snapshot draws a common shift and a share of the move. Rows that span all come last.
        draws = self._random.normal(size=(count, 2, self._snapshot.max() + 2))
        common, along = 0.7 * np.abs(move).mean() * draws[:, 0], 0.5 * draws[:, 1]
        shifts = (common[k, self._snapshot] + along[k, self._snapshot] * move for k in range(count))
        # Shifting a row without a price, as a reserve's often is, would only add useless columns.
        has_price = self._is_balance | (best != 0) | (move != 0)
        self.master.explore((best + shift * has_price for shift in shifts), SAMPLES)

    def _resize_region(
        self, found: MasterSolution, predicted: float, actual: float, n_new: int
    ) -> None:
        """Widen the trust region where it cut a good step short, and narrow it after a bad one.

        The gains over the lower bound, in currency, are those at the master's duals: `predicted` by
        the master, and `actual` by the dual function.
        """
        region, size = self._region, abs(found.objective)
        if self.master.is_dense and found.binding.any() and predicted <= SMALL_GAIN * size:
            # Limit prices must move together along a ridge, where one after another would bind.
            region.resize(3, region.width < OPEN_WIDTH * region.scale)
            region.resize(3 if n_new else 10, found.binding)
        elif not n_new or predicted <= FEASIBILITY * size:
            region.resize(10, found.binding)
        elif actual > 0:
            region.resize(2, found.binding)
        elif actual < -predicted:
            region.resize(0.7)
        if region.wider_than(WIDEST).any():
            raise InfeasibleError

    def _update_accuracy(self, found: MasterSolution, more: bool) -> None:
        """Set the accuracy of the next interior solve, or hand over to the simplex method."""
        was_final = self._gain <= self._final_gain
        gain = min(relative_gap(found.objective, self.lower), FIRST_GAIN) if more else 0.0
        self._gain = max(gain, self._gain / 100)
        is_complete = not (found.n_new or found.binding.any())
        self._needs_vertex = was_final and self._gain <= 10 * INTERIOR_GAP and is_complete

    def _prefer_merit_order(self) -> None:
        """Take the merit order's duals where they are as good: on the region's edge, then for all.

        Otherwise the trust region alone would have chosen among equally good prices.
        """
        padded = self.master.space.padded
        for replaced in (padded(self._at_edge), True):
            self._evaluate(np.where(replaced, padded(self.master.first_duals), self._region.centre))

    def _find_upper_bound(self) -> None:
        """Open the trust region wide, so that a search that was cut short gets an upper bound."""
        region, self._gain = self._region, 0.0
        while True:
            region.width = np.maximum(region.width, region.scale / FEASIBILITY**0.5)
            found = self._solve_master()
            if found.in_hull or not found.n_new:
                return

    def _result(self, ending: str) -> HullSolution:
        best, history = self.master.space.in_market(self._region.centre), np.array(self._history)
        limits = best.limits.take((best.limits.keys >= 0) & (best.limits.duals != 0))
        return HullSolution(best.system, limits, self.lower, self.upper, self.x, history, ending)


def maximise_dual(
    oracles: Oracles,
    tolerance: float,
    deadline: Deadline,
    report: Report = lambda gap: None,
    *,
    keeps_search: bool = False,
) -> HullSolution:
    """Find convex hull prices to a relative gap of `tolerance`, unless time or precision runs out.

    With `keeps_search`, the result holds the search, from which all optimal prices can be found.
    """
    search = ColumnGeneration(oracles, tolerance)
    cheap = oracles.market.program.n_columns <= CHEAP_COLUMNS and tolerance <= FEASIBILITY
    hull = search.run(tolerance, POLISHING_ITERATIONS if cheap else 0, deadline, report)
    return replace(hull, search=search) if keeps_search else hull
