"""Decide who holds the reserve, where a dispatch leaves a choice.

A network stores no reserve, and reserve that costs nothing may be held by any provider, in any
amount. It is paid all the same, so the choice changes profits. One reproducible choice makes a
schedule settle alike whether it was just solved, read from the network, or rolled.
"""

from dataclasses import replace

import numpy as np

from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.market.compact import with_reserve_limits
from pypsa_chp.market.market import STATUS, Market
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.presolve import subproblem
from pypsa_chp.tolerances import FEASIBILITY


def with_least_reserve(market: Market, schedule: Schedule) -> Schedule:
    """Return the schedule with the least reserve among the cheapest allocations for its dispatch.

    With all other columns fixed, one LP minimises the cost of reserve and of shortage. A second
    minimises a weighted sum of the reserve over the optimal face of the first. If either has no
    optimum, the schedule is returned as it is.
    """
    held, shortage = market.layout.reserves.held, market.layout.reserves.shortage
    if not (held >= 0).any():
        return schedule
    program = with_reserve_limits(market, market.fleet.plan(schedule.x)[..., STATUS])
    x = np.append(schedule.x, program.lower[len(schedule.x) :])  # the added columns are fixed
    free = np.union1d(held[held >= 0], shortage[shortage >= 0])
    part = subproblem(program.relaxed(), program.matrix.tocsc(), free, x)
    lp = part.program
    if (duals := Highs(lp, {}).solve().duals) is None:
        return schedule
    cheapest = lp.face(lp.reduced_cost(duals), lp.admissible(duals), FEASIBILITY)

    # Unequal weights make the optimum unique. They are the same in each snapshot, so that it does
    # not depend on how the horizon is cut into windows.
    _, n_providers, _, n_slots = held.shape
    weight = np.zeros(program.n_columns + 1)  # the last entry takes the writes to ABSENT
    weight[held] = np.random.default_rng(0).uniform(1, 2, (n_providers, 1, n_slots))
    if (least := Highs(replace(cheapest, cost=weight[free]), {}).solve().x) is None:
        return schedule
    return Schedule.at(market, part.expand(least), schedule.bound, solved=schedule.solved)
