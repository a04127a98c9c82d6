"""Merge duplicate columns: continuous ones with the same entries and the same cost.

Plants without commitment that share a bus and an offer are such columns, and a register of plants
has thousands. Their sum is one column, whose bounds are the sums of theirs. The rows stay as they
are, and so do the duals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program, Solution

LEAST_MERGED = 1000  # fewer duplicates than this are left to the solver's own presolve


@dataclass(frozen=True)
class MergedColumns:
    """An LP or a MILP with one column for each group of the `original`'s duplicates."""

    program: Program
    original: Program
    group: Array  # (original column,): its column in `program`

    @classmethod
    def of(cls, original: Program) -> MergedColumns | None:
        """Merge the duplicates with finite bounds. None if they are too few to matter."""
        if original.n_columns <= LEAST_MERGED:
            return None
        # Two columns have the same product with a random vector only if they are equal.
        product = np.random.default_rng(0).uniform(1, 2, original.n_rows) @ original.matrix
        stays_alone = original.integer | np.isinf(original.extent)
        own_number = np.where(stays_alone, np.arange(original.n_columns), -1)
        keys = pd.DataFrame({"product": product, "cost": original.cost, "own": own_number})
        group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        first = np.unique(group, return_index=True)[1]
        if original.n_columns - len(first) < max(LEAST_MERGED, len(first)):
            return None
        program = original.select(np.arange(original.n_rows), first)
        lower, upper = np.bincount(group, original.lower), np.bincount(group, original.upper)
        return cls(replace(program, lower=lower, upper=upper), original, group)

    def totals(self, x: Array | None) -> Array | None:
        """Return a point of the original as one of `program`."""
        return None if x is None else np.bincount(self.group, x)

    def restore(self, solution: Solution) -> Solution:
        """Share out each total by filling its columns one by one, so that a vertex stays one."""
        if solution.x is None:
            return solution
        x = solution.x[self.group]
        shared = np.flatnonzero(np.bincount(self.group)[self.group] > 1)
        group, lower = self.group[shared], self.original.lower[shared]
        room = self.original.upper[shared] - lower
        filled_before = pd.Series(room).groupby(group).cumsum().to_numpy() - room
        left = x[shared] - self.program.lower[group] - filled_before
        x[shared] = lower + np.clip(left, 0.0, room)
        return replace(solution, x=x)
