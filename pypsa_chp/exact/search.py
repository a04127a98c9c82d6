"""Maximise the Lagrangian dual, until a point of the hull proves the maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError, UnboundedError
from pypsa_chp.exact.master import Master, Mix
from pypsa_chp.exact.merit import merit_order
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.solver import Deadline
from pypsa_chp.tolerances import FEASIBILITY, ROUNDING

FIRST_WIDTH = 0.1  # of the box, relative to a typical price
WIDEST = 1e9  # a box this wide that still binds means that no price clears the market
MOST_ITERATIONS = 2000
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


class _Search:
    """The state of one search: the best bounds, and the box around the best duals."""

    def __init__(self, oracles: Oracles) -> None:
        merit = merit_order(oracles.market)
        self.master = Master(oracles, merit)
        self.scale = merit.scale
        self.width = FIRST_WIDTH * merit.scale
        self.best = merit.duals
        self.lower, self.upper = -np.inf, np.inf
        self.x = merit.x
        for share in (-1.0, -0.3, 0.3, 1.0):
            self.master.collect(merit.duals + share * self.width)

    @property
    def centre(self) -> Array:
        return self.best[: len(self.scale)]

    def solve_master(self) -> Mix:
        while (mix := self.master.solve(self.centre, self.width)) is None:
            self.width = self.width * 10
            if (self.width > WIDEST * self.scale).all():
                raise UnboundedError
        in_hull = mix.slack.max(initial=0.0) <= FEASIBILITY
        if in_hull and mix.cost <= self.upper:
            self.upper = mix.cost
        if self.upper in (mix.cost, np.inf):
            self.x = mix.x
        return mix

    def step(self) -> bool:
        """Solve the master and answer its duals. Return whether anything is left to try."""
        mix, before = self.solve_master(), self.lower
        trials = [mix.duals] if np.isinf(before) else [(mix.duals + self.best) / 2, mix.duals]
        news = 0
        for duals in trials:
            value, new = self.master.probe(duals)
            news += new
            # On a tie the master's own duals win: they are a vertex, and so the tidier prices.
            if value >= self.lower - ROUNDING * abs(self.lower):
                self.best, self.lower = duals, value

        binding = mix.slack > FEASIBILITY
        promised, gained = mix.objective - before, value - before if np.isfinite(before) else np.inf
        if not news or promised <= FEASIBILITY * abs(mix.objective):
            self.width = np.where(binding, 10 * self.width, self.width)
        elif gained > 0:
            self.width = np.where(binding, 2 * self.width, self.width)
        elif gained < -promised:
            self.width = self.width * 0.7
        if (self.width > WIDEST * self.scale).any():
            raise InfeasibleError
        return bool(news or binding.any() or self.lower > before + ROUNDING * abs(self.lower))


def maximise_dual(
    oracles: Oracles,
    tolerance: float,
    deadline: Deadline,
    report: Callable[[float], None] = lambda gap: None,
) -> Hull:
    """Search until the relative gap is within `tolerance`, or time or precision runs out."""
    search = _Search(oracles)
    cheap = oracles.market.program.n_columns <= CHEAP_COLUMNS and tolerance <= FEASIBILITY
    spare = POLISHING_ITERATIONS if cheap else 0
    history = []
    for _ in range(MOST_ITERATIONS):
        more = search.step()
        history.append((search.lower, search.upper))
        gap = relative_gap(search.upper, search.lower)
        report(gap)
        # Half the tolerance leaves room for the final, separate evaluation of the lower bound.
        spare -= gap <= tolerance / 2
        if spare < 0 or gap <= ROUNDING or not more or not deadline.left:
            break
    if np.isinf(search.upper):
        search.width = search.width + search.scale / FEASIBILITY**0.5
        search.solve_master()
        history.append((search.lower, search.upper))
    return Hull(search.centre, search.lower, search.upper, search.x, np.array(history))
