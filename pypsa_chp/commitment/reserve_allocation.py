"""Who holds the reserve, where a dispatch leaves a choice.

A network stores no reserve, and free reserve may be held by anyone, in any amount. Yet it is paid.
One fixed choice makes a schedule settle alike when it is solved, stored or rolled.
"""

from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.market.compact import with_reserve_limits
from pypsa_chp.market.market import STATUS, Market
from pypsa_chp.solvers.backends.highs import Highs
from pypsa_chp.solvers.presolve import subproblem
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import FEASIBILITY


def with_least_reserve(market: Market, schedule: Schedule) -> Schedule:
    """Of the cheapest ways to hold reserve beside this dispatch, take one without a surplus."""
    held, shortage = market.layout.reserves.held, market.layout.reserves.shortage
    if not (held >= 0).any():
        return schedule
    program = with_reserve_limits(market, market.fleet.plan(schedule.x)[..., STATUS])
    x = np.append(schedule.x, program.lower[len(schedule.x) :])  # the switches are fixed
    free = np.union1d(held[held >= 0], shortage[shortage >= 0])
    part = subproblem(program.relaxed(), program.matrix.tocsc(), free, x)
    duals = Highs(part.program, {}).solve().duals
    if duals is None:
        return schedule

    # Unequal weights, the same in each snapshot, leave one answer.
    _, n_providers, _, n_slots = held.shape
    weight = np.zeros(program.n_columns + 1)
    weight[held] = np.random.default_rng(0).uniform(1, 2, (n_providers, 1, n_slots))
    least = Highs(replace(_cheapest(part.program, duals), cost=weight[free]), {}).solve().x
    if least is None:
        return schedule
    return Schedule.at(market, part.expand(least), schedule.bound, solved=schedule.solved)


def _cheapest(lp: Program, duals: Array) -> Program:
    """Return the set of an LP's optimal points: whatever has a price stays at its bound."""

    def pressed(lower: Array, upper: Array, price: Array) -> tuple[Array, Array]:
        at_lower, at_upper = price > FEASIBILITY, price < -FEASIBILITY
        return np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)

    lower, upper = pressed(lp.lower, lp.upper, lp.reduced_cost(duals))
    row_lower, row_upper = pressed(lp.row_lower, lp.row_upper, lp.admissible(duals))
    return replace(lp, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)
