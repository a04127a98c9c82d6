"""Which solves the stored solution came from, as far as the network shows it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.network import private
from pypsa_chp.network.data.solution import (
    capital_cost,
    operating_costs,
    stored_cost,
    stored_snapshots,
)
from pypsa_chp.network.data.start_up_costs import stored_surcharges
from pypsa_chp.network.state.digests import before_digests, results_digests
from pypsa_chp.network.state.record import Solve, SolveRecord
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import CONSISTENCY


def same_cost(a: Array | float, b: float) -> Any:
    return np.abs(a - b) <= CONSISTENCY * max(abs(b), 1.0)


def _possible_costs(window: Window) -> Array:
    """Return the stored solution's costs by snapshot, without and with what `add_hull` adds."""
    return operating_costs(window) + np.outer([0, 1], stored_surcharges(window))


@dataclass(frozen=True)
class Provenance:
    """The evidence around one window of the user's network.

    Our own solves are in the record. Of PyPSA's only the last leaves a trace: `n.model` while it
    is there, and otherwise `n.objective`, which is the cost of the snapshots that it solved.
    """

    window: Window

    @cached_property
    def stored(self) -> Array:
        """Flag, among all snapshots, those that have results."""
        stored = stored_snapshots(self.window)
        if self.modelled is not None:
            stored[self.modelled.positions] = True
        if self.is_own and (last := self.record.solves[-1]).count == last.stop - last.start:
            stored[last.start : last.stop] = True
        return stored

    @cached_property
    def record(self) -> SolveRecord:
        return SolveRecord.of(self.window)

    def solved_window(self, solve: Solve) -> Window:
        if solve.spans(self.window):
            return self.window
        return self.window.over(slice(solve.start, solve.stop))

    def _is_intact(self, solve: Solve) -> bool:
        return solve.results in results_digests(self.solved_window(solve))

    @cached_property
    def own_solves(self) -> list[Solve]:
        """Our solves that reach into the window, and whose results are still on the network."""
        return [s for s in self.record.solves if s.overlaps(self.window) and self._is_intact(s)]

    @cached_property
    def own_solve(self) -> Solve | None:
        """Our solve of exactly this window."""
        return next((solve for solve in self.own_solves if solve.spans(self.window)), None)

    @cached_property
    def is_own(self) -> bool:
        """Whether the network's last solve was ours."""
        cost, solves = stored_cost(self.window), self.record.solves
        if cost is None or not solves:
            return False
        return bool(same_cost(solves[-1].cost, cost)) and self._is_intact(solves[-1])

    @cached_property
    def modelled(self) -> Window | None:
        """The snapshots of `n.model`, if its solution is the network's last."""
        n = self.window.n
        m = private.model(n)
        if m is None or m.status != "ok" or not n.is_solved or m.objective.value != n.objective:
            return None
        positions = n.snapshots.get_indexer(private.modelled_snapshots(n))
        return self.window.over(positions) if (positions >= 0).all() else None

    @cached_property
    def cost_matches(self) -> list[range]:
        """The stretches whose stored results cost the objective, at the present offers.

        Only the likely ones are tried: the window, and those that end with the last result.
        """
        objective, positions = stored_cost(self.window), self.window.positions
        stored = np.flatnonzero(self.stored)
        if objective is None or not len(stored):
            return []
        if self.window.multi_period:
            return [range(stored[0], stored[-1] + 1)]
        whole = self.window.whole
        so_far = np.pad(np.cumsum(_possible_costs(whole) * self.stored, axis=1), ((0, 0), (1, 0)))
        starts = np.append(stored, positions[0])
        stops = np.append(np.full(len(stored), stored[-1]), positions[-1]) + 1
        costs = so_far[:, stops] - so_far[:, starts] + capital_cost(whole)
        fitting = same_cost(costs, objective).any(axis=0)
        return [range(a, b) for a, b in zip(starts[fitting], stops[fitting], strict=True)]

    @cached_property
    def last_solves(self) -> list[range]:
        """The stretches of which PyPSA's last solve may have been. None if ours came after it."""
        if self.modelled is not None:
            return [range(self.modelled.positions[0], self.modelled.positions[-1] + 1)]
        return [] if self.is_own else self.cost_matches

    @property
    def costs_its_objective(self) -> bool:
        """Whether the results of PyPSA's last solve still cost what they did."""
        if self.modelled is None or self.window.multi_period:
            return bool(self.cost_matches)
        costs = _possible_costs(self.modelled).sum(axis=1) + capital_cost(self.modelled)
        return bool(same_cost(costs, stored_cost(self.window) or 0.0).any())

    def was_last_solved(self, window: Window) -> bool:
        """Tell whether PyPSA's last solve was of these snapshots."""
        return range(window.positions[0], window.positions[-1] + 1) in self.last_solves

    @cached_property
    def began_here(self) -> bool:
        """Whether a solve began with the window, and nothing before it has been solved since."""
        first = self.window.positions[0]
        own = [solve.before for solve in self.own_solves if solve.start == first]
        if own and any(digest in own for digest in before_digests(self.window)):
            return True
        return not self.is_own and any(stretch.start == first for stretch in self.last_solves)
