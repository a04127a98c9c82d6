"""Maximise the Lagrangian dual, until a point of the hull proves the maximum."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError
from pypsa_chp.exact.master import InteriorFailedError, Master, Mix
from pypsa_chp.exact.merit import merit_order
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.solver import Deadline
from pypsa_chp.tolerances import FEASIBILITY, INTERIOR_GAP, ROUNDING

FIRST_WIDTH = 0.2  # of the box, relative to a typical price
WIDEST = 1e9  # a box this wide that still binds means that no price clears the market
MOST_ITERATIONS = 2000
EXPLORING_PROBES = 6
INTERIOR_PROBES = 30  # in all; the further ones ask the thermal units only
FIRST_PROMISE = 0.03  # a guess of how far, relatively, the merit order's duals fall short
FINAL_PROMISE = 1e-5  # from here on each interior solve is made to yield an upper bound
WIDEST_INTERIOR = 1e4  # only the simplex method can tell whether a wider box truly binds
# Prices converge more slowly than the value. Where iterations are cheap, some more are spent.
CHEAP_COLUMNS = 3000
POLISHING_ITERATIONS = 12


@dataclass(frozen=True)
class Hull:
    """The best duals found, their bounds on the hull's value, and the point behind the upper."""

    duals: Array
    lower: float
    upper: float
    x: Array
    history: Array  # (iteration, 2): the two bounds
    ending: str = "at the limit of precision"  # why it stopped, should a gap remain


class _Search:
    """The state of one search: the best bounds, and the box around the best duals."""

    def __init__(self, oracles: Oracles, tolerance: float) -> None:
        merit = merit_order(oracles.market)
        self.master = Master(oracles, merit)
        self.scale = self.master.scale
        self.width = FIRST_WIDTH * self.scale
        self.best = self.master.first_duals
        self.lower, self.upper = -np.inf, np.inf
        self.x = merit.x
        self.promise = FIRST_PROMISE  # the relative gain that the master still sees
        self._final_promise = max(tolerance, FINAL_PROMISE)
        self._needs_vertex = False  # interior points have closed the gap as far as they can
        self._handed_over = False
        self._snapshot = oracles.market.layout.rows["snapshot"].to_numpy()
        self._at_edge = np.zeros(len(self.best), dtype=bool)
        self._random = np.random.default_rng(0)
        for share in (-1.0, -0.3, 0.3, 1.0):
            self.master.collect(self.best + share * self.width[: len(self.best)])

    @property
    def is_interior(self) -> bool:
        """Whether solves use the interior point method, for which further columns are cheap."""
        return not self._handed_over and self.master.suits_interior

    def _solve_once(self) -> Mix | None:
        """Solve by interior points while they can help, and by the simplex method from then on."""
        too_wide = (self.width > WIDEST_INTERIOR * self.scale).any()
        if not (self._handed_over or self._needs_vertex or too_wide):
            accuracy = self.promise / 10 if self.promise > self._final_promise else INTERIOR_GAP
            with suppress(InteriorFailedError):
                return self.master.solve(self.best, self.width, accuracy)
        self._handed_over = True
        return self.master.solve(self.best, self.width, None)

    def solve_master(self) -> Mix:
        while (mix := self._solve_once()) is None:
            self.width = self.width * 10
            if (self.width >= WIDEST * self.scale).all():
                raise UnboundedError
        if mix.in_hull and mix.cost <= self.upper:
            self.upper = mix.cost
        if self.upper in (mix.cost, np.inf):
            self.x = mix.x
        return mix

    def step(self) -> bool:
        """Solve the master and answer its duals. Return whether anything is left to try."""
        mix, centre, before = self.solve_master(), self.best, self.lower
        shares = (0.25, 0.5) if self.master.is_dense else (0.5,)
        trials = [centre + share * (mix.duals - centre) for share in shares] + [mix.duals]
        news = mix.new_limits
        for duals in trials:
            value, new = self.master.probe(duals)
            news += new
            # On a tie the master's own duals win: they are a vertex, and so the tidier prices.
            if value >= self.lower - ROUNDING * abs(self.lower):
                self.best, self.lower = duals, value

        if self.master.is_dense:
            self._explore(mix.duals - centre)

        width = self.width[: len(centre)]
        self._at_edge = (width > 0) & np.isclose(np.abs(mix.duals - centre), width)
        binding = mix.binding
        promised, gained = mix.objective - before, value - before if np.isfinite(before) else np.inf
        if not news or promised <= FEASIBILITY * abs(mix.objective):
            self.width = np.where(binding, 10 * self.width, self.width)
        elif gained > 0:
            self.width = np.where(binding, 2 * self.width, self.width)
        elif gained < -promised:
            self.width = self.width * 0.7
        if (self.width > WIDEST * self.scale).any():
            raise InfeasibleError
        more = bool(news or binding.any() or self.lower > before + ROUNDING * abs(self.lower))
        if not self.is_interior:
            return more
        self._sharpen(mix, more)
        return True

    def _sharpen(self, mix: Mix, more: bool) -> None:
        """Set how finely the next interior solve works."""
        was_final = self.promise <= self._final_promise
        promise = min(relative_gap(mix.objective, self.lower), FIRST_PROMISE) if more else 0.0
        self.promise = max(promise, self.promise / 100)
        is_held = mix.new_limits or mix.binding.any()
        self._needs_vertex = was_final and self.promise <= 10 * INTERIOR_GAP and not is_held

    def tidy(self) -> None:
        """Where the box alone chose among equally good duals, prefer the merit order's."""
        for doubtful in (self._at_edge, True):
            duals = np.where(doubtful, self.master.first_duals, self.best)
            value = self.master.probe(duals)[0]
            if value >= self.lower - ROUNDING * abs(self.lower):
                self.best, self.lower = duals, value

    def _explore(self, move: Array) -> None:
        """Collect responses around the best duals, about as far off as the master just went."""
        move = move[: len(self._snapshot)]
        for k in range(INTERIOR_PROBES if self.is_interior else EXPLORING_PROBES):
            level, along = self._random.normal(size=(2, self._snapshot.max() + 2))[
                :, self._snapshot
            ]
            shift = 0.7 * level * np.abs(move).mean() + 0.5 * along * move
            self.master.collect(self.best[: len(move)] + shift, thermal_only=k >= EXPLORING_PROBES)


def maximise_dual(
    oracles: Oracles,
    tolerance: float,
    deadline: Deadline,
    report: Callable[[float], None] = lambda gap: None,
) -> Hull:
    """Search until the relative gap is within `tolerance`, or time or precision runs out."""
    search = _Search(oracles, tolerance)
    cheap = oracles.market.program.n_columns <= CHEAP_COLUMNS and tolerance <= FEASIBILITY
    spare = POLISHING_ITERATIONS if cheap else 0
    history: list[tuple[float, float]] = []
    ending = f"after {MOST_ITERATIONS} iterations"
    for _ in range(MOST_ITERATIONS):
        try:
            more = search.step()
        except SolverError as error:
            if not history:
                raise
            ending = f"on a solver's failure ({error})"
            break  # the bounds so far stand, and the caller reports their gap
        history.append((search.lower, search.upper))
        gap = relative_gap(search.upper, search.lower)
        report(gap)
        # Half the tolerance leaves room for the final, separate evaluation of the lower bound.
        spare -= gap <= tolerance / 2
        if spare < 0 or gap <= ROUNDING or not more or not deadline.left:
            ending = Hull.ending if deadline.left else "at time_limit"
            break
    search.tidy()
    if np.isinf(search.upper):
        search.width, search.promise = search.width + search.scale / FEASIBILITY**0.5, 0.0
        while search.solve_master().new_limits:
            pass
        history.append((search.lower, search.upper))
    duals = search.best[oracles.market.system]
    return Hull(duals, search.lower, search.upper, search.x, np.array(history), ending)
