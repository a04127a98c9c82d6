"""Which solves the stored solution came from, as far as the network shows it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.network import private, versions
from pypsa_chp.network.data import solution
from pypsa_chp.network.data.start_up_costs import stored_surcharges
from pypsa_chp.network.state.digests import before_digests, results_digests
from pypsa_chp.network.state.record import RecordedSolve, SolveRecord
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import CONSISTENCY


def same_cost(a: Array | float, b: float) -> Any:
    """Tell, for each cost in `a`, whether it equals `b` within the tolerance CONSISTENCY."""
    return np.abs(a - b) <= CONSISTENCY * max(abs(b), 1.0)


def _possible_costs(window: Window) -> Array:
    """Return the stored solution's costs over (2, snapshot), without and with start-up surcharges.

    PyPSA's objective includes the surcharges only if it was solved with `add_hull`.
    """
    return solution.operating_costs(window) + np.outer([0, 1], stored_surcharges(window))


@dataclass(frozen=True)
class Provenance:
    """What the user's network shows of the solves behind the results in and around a window.

    A solve is "own" if this package made it, and those are in the record. Of PyPSA's solves only
    the last leaves a trace: `n.model` while it is there, and otherwise `n.objective`, which is the
    cost of the snapshots that it solved.
    """

    window: Window

    @cached_property
    def stored(self) -> Array:
        """Flag, among all snapshots, those that have results."""
        stored = solution.stored_snapshots(self.window)
        if self.modelled is not None:
            stored[self.modelled.positions] = True
        if self.is_own and (last := self.record.solves[-1]).count == last.stop - last.start:
            stored[last.start : last.stop] = True
        return stored

    @cached_property
    def record(self) -> SolveRecord:
        return SolveRecord.of(self.window)

    def solved_window(self, solve: RecordedSolve) -> Window:
        """Return the network over the snapshots of a recorded solve."""
        if solve.spans(self.window):
            return self.window
        return self.window.over(slice(solve.start, solve.stop))

    def _is_intact(self, solve: RecordedSolve) -> bool:
        """Tell whether the results of a recorded solve are still on the network, unchanged."""
        return solve.results in results_digests(self.solved_window(solve))

    @cached_property
    def own_solves(self) -> list[RecordedSolve]:
        """The recorded solves that overlap the window, and whose results are intact."""
        return [s for s in self.record.solves if s.overlaps(self.window) and self._is_intact(s)]

    @cached_property
    def own_solve(self) -> RecordedSolve | None:
        """The one among `own_solves` that is of exactly this window, if any."""
        return next((solve for solve in self.own_solves if solve.spans(self.window)), None)

    @cached_property
    def is_own(self) -> bool:
        """Whether the network's last solve was this package's, and its results are intact."""
        cost, solves = solution.stored_cost(self.window), self.record.solves
        if cost is None or not solves:
            return False
        return bool(same_cost(solves[-1].cost, cost)) and self._is_intact(solves[-1])

    @cached_property
    def modelled(self) -> Window | None:
        """The window of `n.model`, if that model's solution is the network's last, else None."""
        n = self.window.n
        m = private.model(n)
        if m is None or m.status != "ok" or not n.is_solved or m.objective.value != n.objective:
            return None
        positions = n.snapshots.get_indexer(versions.modelled_snapshots(n))
        return self.window.over(positions) if (positions >= 0).all() else None

    @cached_property
    def cost_matches(self) -> list[range]:
        """The ranges of positions whose stored results cost `n.objective` at the present offers.

        Only the likely ones are tried: the window, and those that end with the last result. Over
        investment periods costs are not compared, and the range of all results is returned.
        """
        objective, stored = solution.stored_cost(self.window), np.flatnonzero(self.stored)
        if objective is None or not len(stored):
            return []
        if self.window.multi_period:
            return [range(stored[0], stored[-1] + 1)]
        whole, span = self.window.whole, self.window.span
        so_far = np.pad(np.cumsum(_possible_costs(whole) * self.stored, axis=1), ((0, 0), (1, 0)))
        starts = np.append(stored, span.start)
        stops = np.append(np.full(len(stored), stored[-1] + 1), span.stop)
        costs = so_far[:, stops] - so_far[:, starts] + solution.capital_cost(whole)
        fitting = same_cost(costs, objective).any(axis=0)
        return [range(a, b) for a, b in zip(starts[fitting], stops[fitting], strict=True)]

    @cached_property
    def last_solves(self) -> list[range]:
        """The ranges that PyPSA's last solve may have covered; empty if an own solve followed."""
        if self.modelled is not None:
            return [self.modelled.span]
        return [] if self.is_own else self.cost_matches

    @property
    def costs_its_objective(self) -> bool:
        """Whether the results of PyPSA's last solve still cost what they did."""
        if self.modelled is None or self.window.multi_period:
            return bool(self.cost_matches)
        costs = _possible_costs(self.modelled).sum(axis=1) + solution.capital_cost(self.modelled)
        return bool(same_cost(costs, solution.stored_cost(self.window) or 0.0).any())

    def was_last_solved(self, window: Window) -> bool:
        """Tell whether PyPSA's last solve was of these snapshots."""
        return window.span in self.last_solves

    @cached_property
    def began_here(self) -> bool:
        """Whether a solve began at the window's start, and nothing before it was solved since."""
        first = self.window.positions[0]
        own = [solve.before for solve in self.own_solves if solve.start == first]
        if own and any(digest in own for digest in before_digests(self.window)):
            return True
        return not self.is_own and any(stretch.start == first for stretch in self.last_solves)
