"""The duals of PyPSA's own model with integrality dropped, and nothing added.

A large LP is solved by sifting whole units. Those far from the margin at rough prices are fixed at
their best response. After each solve, any that would gain at its duals are freed, so the last duals
are optimal for the whole LP.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError
from pypsa_chp.market.build import build_market
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.relaxed import RelaxedOracle
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.solvers.time_limit import TimeLimitError, with_grace
from pypsa_chp.tolerances import ROUNDING

LARGE = 60_000  # rows, from which sifting pays
ROUGH_TOLERANCE = 1e-5  # of the first prices
# A unit is near the margin if it responds to this relative change of all prices. Should the others
# leave the LP infeasible, the next is tried.
MARGINS = (0.02, 0.2)


def prices(inputs: RuleInputs) -> Prices:
    market = inputs.market
    if len(market.fleet) or len(market.side_constrained):
        market = build_market(inputs.problem.written_out(), inputs.options.reserves)
        inputs.market.layout.require_same_rows(market.layout)
    market = inputs.with_fixed_prices(market)
    program = market.program.relaxed()
    if program.n_rows >= LARGE and len(inputs.market.fleet) and not program.quadratic.any():
        with suppress(InfeasibleError, UnboundedError, SolverError, TimeLimitError), with_grace():
            return Prices.of(_sifted(inputs, market))
    return Prices.of(inputs.problem.solve_convex(market, program))


def _rough_duals(inputs: RuleInputs) -> Array:
    """Return hull prices for which only the thermal units keep their integer decisions."""
    if inputs.hull is not None:
        return inputs.hull.duals
    market = inputs.market
    integer = market.program.integer & np.isin(market.owner, market.fleet.owner)
    market = replace(market, program=replace(market.program, integer=integer))
    oracles = Oracles(inputs.with_fixed_prices(market))
    return inputs.problem.solve_hull(oracles, ROUGH_TOLERANCE).duals


def _sifted(inputs: RuleInputs, market: Market) -> HullSolution:
    """Solve the written-out market's LP, with as many thermal units fixed as its duals allow."""
    units, system = np.unique(inputs.market.fleet.owner), market.system_program
    oracle, first = RelaxedOracle(market, units), system.admissible(_rough_duals(inputs))
    x = np.zeros(system.n_columns)
    oracle.respond(system.reduced_cost(first), x)

    def gaining(duals: Array) -> Array:
        """Return the units that would leave `x` at these duals."""
        cost = system.reduced_cost(system.admissible(duals))
        gain = market.total_by_owner(cost * x)[units] - oracle.respond(cost, x.copy())
        turnover = market.total_by_owner(np.abs(system.cost * x))[units]
        return units[gain > ROUNDING * (1 + turnover)]

    for margin in MARGINS:
        free = np.union1d(gaining((1 + margin) * first), gaining((1 - margin) * first))
        with suppress(InfeasibleError):
            while True:
                fixed = market.with_owners_fixed(np.setdiff1d(units, free), x)
                found = inputs.problem.solve_convex(market, fixed.program.relaxed())
                if not len(more := np.setdiff1d(gaining(found.duals), free)):
                    return found
                free = np.union1d(free, more)
    raise InfeasibleError


RULE = Rule(
    "relaxed",
    prices,
    "#009E73",
    meaning="The marginal prices of PyPSA's own model if units may be committed in part. They "
    "approximate the hull prices.",
    needs_schedule=False,
)
