"""How the participants with integer decisions do nothing: no injection, no reserve and no cost."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import CONSISTENCY, FEASIBILITY


def deciding_owners(market: Market) -> Array:
    """Return the owners that have integer decisions, in the fleet or outside it."""
    return np.union1d(market.fleet.owner, market.nonconvex_owners)


def idle_point(market: Market) -> Array:
    """Return a point in which those owners do nothing, or refuse the market with the cause."""
    if market.network in market.nonconvex_owners:
        raise _refusal("the network itself has integer decisions, as with modular lines")
    if not row_weighting(market).all():
        raise _refusal("a snapshot has the objective weighting 0, so nothing is paid in it")
    units, owner, program = market.fleet.units, market.fleet.owner, market.program
    off = np.zeros(units.lower.shape)
    must_run = [*owner[units.violations(off, off, FEASIBILITY).any(axis=1)]]
    must_pay = [*owner[units.cost(off, off).sum(axis=1) > CONSISTENCY]]

    # An owner's own rows may need other values than zero, as for a stop or a storage level.
    x, is_traded = np.zeros(program.n_columns), abs(market.system_program.matrix).sum(axis=0) > 0
    for other in np.intersect1d(market.nonconvex_owners, market.owners_barred_from_zero):
        own, _, columns = market.own_program(np.array([other]))
        traded = is_traded[columns]
        is_barred = (own.lower[traded] > FEASIBILITY) | (own.upper[traded] < -FEASIBILITY)
        found = Solver().mixed(own.fixed(traded, 0.0), 0.0)
        if found.x is None or is_barred.any():
            must_run.append(other)
        elif found.objective > CONSISTENCY:
            must_pay.append(other)
        else:
            x[columns] = found.x
    causes = (
        (must_run, "cannot stay off, as with a minimum up time that still runs, a ramp or a p_set"),
        (must_pay, "cannot do nothing free of cost, as with a shut_down_cost or a p_nom_min"),
    )
    for owners, cause in causes:
        if owners:
            raise _refusal(f"{listing(map(market.layout.name, np.unique(owners)))} {cause}")
    return x


def _refusal(cause: str) -> PricingError:
    return PricingError(
        "clearing='european' needs a market in which every participant with integer decisions can "
        f"do nothing, and prices can spare it a loss. Here {cause}."
    )
