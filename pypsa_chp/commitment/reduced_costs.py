"""What the hull solution says about each decision.

A schedule costs the dual value plus every participant's lost opportunity cost at the hull prices.
So a unit that departs from its best commitment in some snapshot adds at least its *regret* for that
snapshot, and the statuses of least regret are those worth trying.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.market.market import STATUS
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.solver import Deadline
from pypsa_chp.tolerances import INTEGRALITY


@dataclass(frozen=True)
class Guide:
    """The integer columns, those most in doubt first."""

    hull: HullSolution
    cost: Array  # of the market's columns, at the hull prices
    columns: Array
    anchor: Array  # the value of each that is best at those prices
    regret: Array
    fractional: int  # how many lead the order because the hull solution leaves them open

    @classmethod
    def of(cls, oracles: Oracles, hull: HullSolution, deadline: Deadline) -> Guide:
        market = oracles.market
        cost = market.system_program.reduced_cost(hull.duals)
        best, regret = oracles.thermal.regrets(cost, deadline)
        general = np.flatnonzero(
            market.program.integer & np.isin(market.owner, market.nonconvex_owners)
        )
        columns = np.append(market.fleet.columns[..., STATUS], general)
        anchor = np.append(best, np.round(hull.x[general]))
        regret = np.append(regret, np.zeros(len(general)))
        is_open = np.abs(hull.x[columns] - anchor) > INTEGRALITY
        undecided = np.isin(market.owner[columns], market.owner[columns[is_open]])
        order = np.lexsort((~undecided, regret, ~is_open))
        return cls(hull, cost, columns[order], anchor[order], regret[order], int(is_open.sum()))
