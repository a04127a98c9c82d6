"""Maximise the Lagrangian dual, until a point of the hull proves the maximum."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.master import Master, Mix
from pypsa_chp.colgen.master_lp import InteriorFailedError
from pypsa_chp.colgen.merit_order import merit_order
from pypsa_chp.colgen.trust_region import FIRST_WIDTH
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.solver import Deadline
from pypsa_chp.solvers.time_limit import TimeLimitError, with_grace, with_overtime
from pypsa_chp.tolerances import FEASIBILITY, INTERIOR_GAP, ROUNDING

WIDEST = 1e9  # a box this wide that still binds means that no price clears the market
CRAWLING = 1e-4  # a relative gain so small that a box which binds is merely in the way
OPEN_WIDTH = 100  # up to which such a box is opened on all sides
MOST_ITERATIONS = 2000
EXPLORING_PROBES = 6
INTERIOR_PROBES = 30  # in all; the further ones ask the thermal units only
FIRST_PROMISE = 0.03  # a guess of how far, relatively, the merit order's duals fall short
FINAL_PROMISE = 1e-5  # from here on each interior solve is made to yield an upper bound
WIDEST_INTERIOR = 1e4  # only the simplex method can tell whether a wider box truly binds
# Prices converge more slowly than the value. Where iterations are cheap, some more are spent.
CHEAP_COLUMNS = 3000
POLISHING_ITERATIONS = 12

LATE = "at time_limit"

Report = Callable[[float], None]  # is told the gap


@dataclass(frozen=True)
class HullSolution:
    """The best duals found, their bounds on the hull's value, and the point behind the upper."""

    duals: Array
    limits: LimitPrices
    lower: float
    upper: float
    x: Array
    history: Array  # (iteration, 2): the two bounds
    ending: str = "at the limit of precision"  # why it stopped, should a gap remain
    search: ColumnGeneration | None = None  # kept on request, so that it can go on


class ColumnGeneration:
    """The state of one search: the best bounds, and the box around the best duals."""

    def __init__(self, oracles: Oracles, tolerance: float) -> None:
        market = oracles.market
        merit = merit_order(market)
        self.master = Master(oracles, PtdfFormulation(market.program, market.grid), merit)
        self.box = self.master.first_box()
        self.lower, self.upper = -np.inf, np.inf
        self.x = merit.x
        self.promise = FIRST_PROMISE  # the relative gain that the master still sees
        self._final_promise = max(tolerance, FINAL_PROMISE)
        self._needs_vertex = False  # interior points have closed the gap as far as they can
        self._handed_over = False
        self._vertex_cost = np.inf  # of the last solution, if that is a vertex and in the hull
        self._history: list[tuple[float, float]] = []
        self._snapshot = market.layout.rows["snapshot"].to_numpy()
        self._is_balance = (market.layout.rows["kind"] == "bus").to_numpy()
        self._at_edge = np.zeros(0, dtype=bool)
        self._random = np.random.default_rng(0)
        shifts = [share * FIRST_WIDTH * merit.scale for share in (-1.0, -0.3, 0.3, 1.0)]
        with suppress(TimeLimitError), with_overtime():
            self.master.explore((merit.duals[market.system] + s for s in shifts), len(shifts))

    @property
    def is_interior(self) -> bool:
        """Whether solves use the interior point method, for which further columns are cheap."""
        return not self._handed_over and self.master.suits_interior

    def _solve_once(self) -> Mix | None:
        """Solve by interior points while they can help, and by the simplex method from then on."""
        too_wide = self.box.wider_than(WIDEST_INTERIOR).any()
        if not (self._handed_over or self._needs_vertex or too_wide):
            accuracy = self.promise / 10 if self.promise > self._final_promise else INTERIOR_GAP
            with suppress(InteriorFailedError):
                return self.master.solve(self.box, accuracy)
        self._handed_over = True
        return self.master.solve(self.box, None)

    def solve_master(self) -> Mix:
        while (mix := self._solve_once()) is None:
            self.box.stretch(10)
            if self.box.wider_than(WIDEST).all():
                raise UnboundedError
        self._vertex_cost = mix.cost if mix.in_hull and mix.is_vertex else np.inf
        if mix.in_hull and mix.cost <= self.upper:
            self.upper = mix.cost
        if self.upper in (mix.cost, np.inf):
            self.x = mix.x
        return mix

    def _try(self, duals: Array) -> tuple[float, int]:
        """Probe, and make these the best duals if they are."""
        value, new = self.master.probe(duals)
        # On a tie the later duals win: the master's own are a vertex, and so the tidier prices.
        if value >= self.lower - ROUNDING * abs(self.lower):
            self.box.centre, self.lower = duals, value
        return value, new

    def step(self) -> bool:
        """Solve the master and answer its duals. Return whether anything is left to try."""
        mix, box, before = self.solve_master(), self.box, self.lower
        centre, self._at_edge = box.centre, box.at_edge(mix.duals)
        shares = (0.25, 0.5) if self.master.is_dense else (0.5,)
        news = mix.news
        for duals in [*(centre + share * (mix.duals - centre) for share in shares), mix.duals]:
            value, new = self._try(duals)
            news += new
        if self.master.is_dense:
            self._explore(centre, mix.duals)

        promised, gained = mix.objective - before, value - before if np.isfinite(before) else np.inf
        self._resize(mix, promised, gained, news)
        more = bool(news or mix.binding.any() or self.lower > before + ROUNDING * abs(self.lower))
        if not self.is_interior:
            return more
        self._sharpen(mix, more)
        return True

    def _resize(self, mix: Mix, promised: float, gained: float, news: int) -> None:
        """Widen the box where it held a good step back, and narrow it after a bad one."""
        box, size = self.box, abs(mix.objective)
        if self.master.is_dense and mix.binding.any() and promised <= CRAWLING * size:
            # Limits' prices must move together along a ridge, where each side binds in turn.
            box.stretch(3, box.width < OPEN_WIDTH * box.scale)
            box.stretch(3 if news else 10, mix.binding)
        elif not news or promised <= FEASIBILITY * size:
            box.stretch(10, mix.binding)
        elif gained > 0:
            box.stretch(2, mix.binding)
        elif gained < -promised:
            box.stretch(0.7)
        if box.wider_than(WIDEST).any():
            raise InfeasibleError

    def _sharpen(self, mix: Mix, more: bool) -> None:
        """Set how finely the next interior solve works."""
        was_final = self.promise <= self._final_promise
        promise = min(relative_gap(mix.objective, self.lower), FIRST_PROMISE) if more else 0.0
        self.promise = max(promise, self.promise / 100)
        is_held = mix.news or mix.binding.any()
        self._needs_vertex = was_final and self.promise <= 10 * INTERIOR_GAP and not is_held

    def tidy(self) -> None:
        """Where the box alone chose among equally good duals, prefer the merit order's."""
        padded = self.master.space.padded
        for doubtful in (padded(self._at_edge), True):
            self._try(np.where(doubtful, padded(self.master.first_duals), self.box.centre))

    def find_hull_point(self) -> None:
        """Open the box wide, so that a search which was cut short still has an upper bound."""
        box, self.promise = self.box, 0.0
        while True:
            box.width = np.maximum(box.width, box.scale / FEASIBILITY**0.5)
            mix = self.solve_master()
            if mix.in_hull or not mix.news:
                return

    def _explore(self, start: Array, end: Array) -> None:
        """Collect responses around the best duals, about as far off as the master just went."""
        start, end, best = (
            self.master.space.priced(a).system for a in (start, end, self.box.centre)
        )
        move = end - start
        count = INTERIOR_PROBES if self.is_interior else EXPLORING_PROBES
        draws = self._random.normal(size=(count, 2, self._snapshot.max() + 2))
        raised, along = 0.7 * np.abs(move).mean() * draws[:, 0], 0.5 * draws[:, 1]
        shifts = (raised[k, self._snapshot] + along[k, self._snapshot] * move for k in range(count))
        # A row that has no price, as a reserve often has, would only add idle columns.
        is_priced = self._is_balance | (best != 0) | (move != 0)
        self.master.explore((best + shift * is_priced for shift in shifts), EXPLORING_PROBES)

    def run(self, tolerance: float, spare: int, deadline: Deadline, report: Report) -> HullSolution:
        """Search for `spare` iterations beyond the `tolerance`, unless the gap closes sooner.

        No iteration begins after the `deadline`, and the time limit ends one that is under way.
        The bounds change only when a solve or a round of responses is complete, so they stay true.
        """
        ending = f"after {MOST_ITERATIONS} iterations"
        for _ in range(MOST_ITERATIONS):
            try:
                with nullcontext() if self._history else with_overtime():
                    more = self.step()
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
                self._try(self.box.centre)
        lacks_upper = np.isinf(self.upper)
        try:
            with with_overtime():
                self.tidy()
                if lacks_upper:
                    self.find_hull_point()
        except TimeLimitError:
            ending = LATE
        if lacks_upper or ending == LATE:
            self._history.append((self.lower, self.upper))
        return self._hull(ending)

    @property
    def vertex_gap(self) -> float:
        """How far the master's last solution is from being an optimal vertex, relatively."""
        return relative_gap(self._vertex_cost, self.lower)

    def finish(self, deadline: Deadline, report: Report) -> HullSolution:
        """Go on to an optimal vertex, as far as precision allows. Duals that are optimal stay."""
        self._handed_over, before, more = True, self.box.centre, True
        try:
            for _ in range(MOST_ITERATIONS):
                if self.vertex_gap <= ROUNDING or not more or not deadline.left:
                    break
                more = self.step()
                self._history.append((self.lower, self.upper))
                report(self.vertex_gap)
            self._try(self.master.space.padded(before))
        except TimeLimitError:
            self._vertex_cost = np.inf  # the master may have been left between two solutions
            return self._hull(LATE)
        return self._hull(HullSolution.ending if deadline.left else LATE)

    def _hull(self, ending: str) -> HullSolution:
        best, history = self.master.space.priced(self.box.centre), np.array(self._history)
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
    """Search until the relative gap is within `tolerance`, or time or precision runs out."""
    search = ColumnGeneration(oracles, tolerance)
    cheap = oracles.market.program.n_columns <= CHEAP_COLUMNS and tolerance <= FEASIBILITY
    hull = search.run(tolerance, POLISHING_ITERATIONS if cheap else 0, deadline, report)
    return replace(hull, search=search) if keeps_search else hull
