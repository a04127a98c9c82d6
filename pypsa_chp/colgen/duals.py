"""The master's duals as prices of the market.

The master's duals are one vector: first for the rows of the convex part, then for the limits of the
working set. In the PTDF formulation that is one price for each island and one for each limit, and
the price at each bus follows from them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_chp.arrays import Array, dot
from pypsa_chp.colgen.working_set import WorkingSet
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.grid.ptdf_formulation import CongestionCharge, PtdfFormulation
from pypsa_chp.solvers.presolve import Presolved
from pypsa_chp.solvers.program import Program

KEPT_CHARGES = 5  # an iteration returns to its few points several times


@dataclass(frozen=True)
class MarketDuals:
    """One vector of the master's duals, with any of the wrong sign set to zero."""

    convex: Array  # (row of the convex part,)
    limits: LimitPrices
    charge: CongestionCharge  # what the limits add to the Lagrangian
    system: Array  # (system-wide row of the market,): the prices, times their weighting

    def dualise_limits(self, convex: Presolved) -> Program:
        """Return the convex part with the limits, at their prices, moved into its costs."""
        program, charge = convex.program, self.charge
        offset = program.offset + charge.constant + dot(charge.cost, convex.values)
        return replace(program, cost=program.cost + charge.cost[convex.columns], offset=offset)


@dataclass(frozen=True)
class DualSpace:
    """The rows that the master's duals belong to. It grows with the working set `limits`."""

    convex: Presolved
    formulation: PtdfFormulation
    limits: WorkingSet
    n_system: int  # the number of the market's system-wide rows
    # By the limits' prices, with the one that was used last at the end.
    _charges: dict[bytes, CongestionCharge] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return self.convex.program.n_rows + len(self.limits)

    def padded(self, values: Array) -> Array:
        """Extend an earlier vector with zeros for the limits that have been added since."""
        return np.pad(values, (0, len(self) - len(values)))

    def in_market(self, duals: Array) -> MarketDuals:
        own, of_limits = np.split(self.padded(duals), [self.convex.program.n_rows])
        own = self.convex.program.admissible(own)
        limits = self.formulation.admissible(LimitPrices(self.limits.keys, of_limits))
        charge, base_duals = self._charge(limits), np.zeros(self.convex.n_rows)
        base_duals[self.convex.rows] = own
        system = self.formulation.row_duals(base_duals, charge)[: self.n_system]
        return MarketDuals(own, limits, charge, system)

    def _charge(self, limits: LimitPrices) -> CongestionCharge:
        """Do as `PtdfFormulation.charge`, which on a large grid takes as long as the oracles."""
        priced, known = limits.take(limits.duals != 0), self._charges
        name = priced.keys.tobytes() + priced.duals.tobytes()
        known[name] = known.pop(name) if name in known else self.formulation.charge(priced)
        if len(known) > KEPT_CHARGES:
            del known[next(iter(known))]
        return known[name]
