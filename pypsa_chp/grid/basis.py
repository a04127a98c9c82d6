"""A basis that outlasts changes in an LP's limits, their overloads, and its columns at rest."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.limits import no_keys
from pypsa_chp.solvers.presolve import Presolved
from pypsa_chp.solvers.simplex import Vertex


@dataclass(frozen=True)
class Basis:
    """`vertex` is of the program without limits.

    An LP has its `live` columns, the overloads of `cells` and then any slacks. The limits of `keys`
    are its last rows.
    """

    vertex: Vertex
    tight: Array = field(default_factory=no_keys)  # the keys of the limits that are not basic
    overloaded: Array = field(default_factory=no_keys)  # the cells whose overload is basic

    def start(self, live: Array, keys: Array, cells: Array, n_columns: int) -> Vertex:
        own = self.vertex
        x, columns, dormant = (
            np.pad(a[live], (0, n_columns - len(live))) for a in (own.x, own.columns, own.dormant)
        )
        columns[len(live) : len(live) + len(cells)] = np.isin(cells, self.overloaded)
        is_known = own.columns.any() or own.rows.any()
        return Vertex(
            x, columns, np.append(own.rows, ~np.isin(keys, self.tight) & is_known), dormant
        )

    def moved_to(self, found: Vertex, live: Array, keys: Array, cells: Array) -> Basis:
        own, count = self.vertex, len(live)
        x, columns, dormant = own.x.copy(), np.zeros_like(own.columns), own.dormant.copy()
        x[live], columns[live], dormant[live] = (
            a[:count] for a in (found.x, found.columns, found.dormant)
        )
        rows, limits = np.split(found.rows, [len(found.rows) - len(keys)])
        overloaded = cells[found.columns[count : count + len(cells)]]
        return Basis(Vertex(x, columns, rows, dormant), keys[~limits], overloaded)

    def restored(self, small: Presolved) -> Basis:
        """Turn the basis of a shrunk program into one of its original."""
        own = self.vertex
        columns, dormant = np.zeros((2, len(small.values)), dtype=bool)
        rows = np.ones(small.n_rows, dtype=bool)
        columns[small.columns], dormant[small.columns], rows[small.rows] = (
            own.columns,
            own.dormant,
            own.rows,
        )
        return replace(self, vertex=Vertex(small.expand(own.x), columns, rows, dormant))

    def presolved(self, small: Presolved) -> Basis:
        own, kept = self.vertex, small.columns
        vertex = Vertex(own.x[kept], own.columns[kept], own.rows[small.rows], own.dormant[kept])
        return replace(self, vertex=vertex)
