"""What the master's duals mean in the market.

They are one vector: first for the rows of the convex part, then for the working set's limits. On a
reduced grid that is one price for each island and one for each limit, not one for each bus.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array, dot
from pypsa_chp.colgen.working_set import WorkingSet
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.grid.ptdf_formulation import Charge, PtdfFormulation
from pypsa_chp.solvers.presolve import Presolved
from pypsa_chp.solvers.program import Program


@dataclass(frozen=True)
class Priced:
    own: Array  # of the convex part's rows
    limits: LimitPrices
    charge: Charge
    system: Array  # of the market's system-wide rows

    def charged(self, convex: Presolved) -> Program:
        """Return the convex part with the limits in its costs."""
        program, charge = convex.program, self.charge
        offset = program.offset + charge.constant + dot(charge.cost, convex.values)
        return replace(program, cost=program.cost + charge.cost[convex.columns], offset=offset)


@dataclass(frozen=True)
class DualSpace:
    convex: Presolved
    formulation: PtdfFormulation
    limits: WorkingSet
    n_system: int

    def __len__(self) -> int:
        return self.convex.program.n_rows + len(self.limits)

    def padded(self, values: Array) -> Array:
        return np.pad(values, (0, len(self) - len(values)))

    def priced(self, duals: Array) -> Priced:
        own, of_limits = np.split(self.padded(duals), [self.convex.program.n_rows])
        own = self.convex.program.admissible(own)
        limits = self.formulation.admissible(LimitPrices(self.limits.keys, of_limits))
        charge, base_duals = self.formulation.charge(limits), np.zeros(self.convex.n_rows)
        base_duals[self.convex.rows] = own
        return Priced(
            own, limits, charge, self.formulation.row_duals(base_duals, charge)[: self.n_system]
        )
