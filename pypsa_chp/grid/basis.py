"""A simplex basis that stays usable as a warm start while limits and columns come and go.

Each solve has an LP of its own. Its columns are the `free` ones of the program, which sifting has
not fixed, then the overloads of the flat `cells`, then any slacks. Its rows are the program's, then
the limits with the `keys`. A `Basis` is independent of these three index arrays.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.limits import no_keys
from pypsa_chp.solvers.presolve import Presolved
from pypsa_chp.solvers.simplex import Vertex


@dataclass(frozen=True)
class Basis:
    """A basis of a program without limits, and the status of the limits and overloads."""

    vertex: Vertex
    binding: Array = field(default_factory=no_keys)  # the keys of the limits that are not basic
    overloaded: Array = field(default_factory=no_keys)  # the flat cells whose overload is basic

    def start(self, free: Array, keys: Array, cells: Array, n_columns: int) -> Vertex:
        """Return the warm start for one LP. New limits are basic, unless no basis is known."""
        own = self.vertex
        x, columns, fixed_investments = (
            np.pad(a[free], (0, n_columns - len(free)))
            for a in (own.x, own.columns, own.fixed_investments)
        )
        columns[len(free) : len(free) + len(cells)] = np.isin(cells, self.overloaded)
        basic_limits = ~np.isin(keys, self.binding) & (own.columns.any() or own.rows.any())
        return Vertex(x, columns, np.append(own.rows, basic_limits), fixed_investments)

    def moved_to(self, found: Vertex, free: Array, keys: Array, cells: Array) -> Basis:
        """Return the basis after an LP has ended at `found`. Fixed columns keep their values."""
        own, count = self.vertex, len(free)
        x, columns, fixed_investments = (
            own.x.copy(),
            np.zeros_like(own.columns),
            own.fixed_investments.copy(),
        )
        x[free], columns[free] = found.x[:count], found.columns[:count]
        fixed_investments[free] = found.fixed_investments[:count]
        rows, basic_limits = np.split(found.rows, [len(found.rows) - len(keys)])
        overloaded = cells[found.columns[count : count + len(cells)]]
        return Basis(Vertex(x, columns, rows, fixed_investments), keys[~basic_limits], overloaded)

    def restored(self, small: Presolved) -> Basis:
        """Turn a basis of the presolved program into the original's. Dropped rows are basic."""
        own = self.vertex
        columns, fixed_investments = np.zeros((2, len(small.values)), dtype=bool)
        columns[small.columns], fixed_investments[small.columns] = (
            own.columns,
            own.fixed_investments,
        )
        rows = np.ones(small.n_rows, dtype=bool)
        rows[small.rows] = own.rows
        return replace(self, vertex=Vertex(small.expand(own.x), columns, rows, fixed_investments))

    def presolved(self, small: Presolved) -> Basis:
        """Turn a basis of the original program into one of the presolved program."""
        own, kept = self.vertex, small.columns
        vertex = Vertex(
            own.x[kept], own.columns[kept], own.rows[small.rows], own.fixed_investments[kept]
        )
        return replace(self, vertex=vertex)
