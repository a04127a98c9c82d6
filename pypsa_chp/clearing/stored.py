"""Take the solution that is stored on the network as the schedule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp.clearing.schedule import Schedule
from pypsa_chp.errors import PricingError
from pypsa_chp.market.market import DISPATCH, STATUS, Market
from pypsa_chp.network.solution import cost_left_out, has_solution, stored_cost, stored_values
from pypsa_chp.network.window import Window
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import CONSISTENCY, STORED, TIGHT

# The decisions that are read. Flows, storage levels, reserves and anyone else's variables follow
# from these at least cost.
DECISIONS = ("status", "p", "p_dispatch", "p_store", "maintenance_start", "p_nom", "e_nom", "s_nom")


class UnusableSolutionError(PricingError):
    """The stored solution is no schedule of this market."""


def stored_schedule(market: Market, window: Window) -> Schedule:
    """Return the solution in `window`, or raise `UnusableSolutionError` with the reason."""
    program, layout = market.program, market.layout
    if not has_solution(window):
        raise UnusableSolutionError("the network has no stored solution")
    x = np.full(program.n_columns, np.nan)
    for variable, columns in layout.grids.items():
        component, attribute = variable.split("-", 1)
        if attribute in DECISIONS:
            values = np.broadcast_to(stored_values(window, component, attribute), columns.shape)
            if np.isnan(values[columns >= 0]).any():
                raise UnusableSolutionError(f"the stored {component} {attribute} has NaN in it")
            x[columns[columns >= 0]] = values[columns >= 0]
    given = ~np.isnan(x)
    fractional = given & program.integer & (np.abs(x - np.round(x)) > STORED)
    if fractional.any():
        name = layout.name(market.owner[fractional][0])
        raise UnusableSolutionError(f"the stored status of {name} is fractional")
    x = np.where(program.integer, np.round(x), x)

    plan = market.fleet.plan(x)
    broken = market.fleet.units.violations(plan[..., DISPATCH], plan[..., STATUS], STORED)
    outside = np.abs(x - np.clip(x, program.lower, program.upper)) > STORED * (1 + np.abs(x))
    if len(culprits := np.append(market.fleet.owner[broken.any(axis=1)], market.owner[outside])):
        raise UnusableSolutionError(
            f"the stored solution is infeasible: it breaks the limits of {layout.name(culprits[0])}"
        )
    rest = replace(program.fixed(given, x[given]), quadratic=program.quadratic * ~given)
    # The loosest tolerance comes last, since the solver would spend it on savings.
    for slack in (TIGHT * 100, STORED, STORED * 100):
        solver = Solver(options={"primal_feasibility_tolerance": slack})
        completed = solver.mixed(rest, TIGHT, slack=slack).x
        if completed is not None:
            return Schedule.at(market, completed, -np.inf, solved=False)
    raise UnusableSolutionError("the stored solution is infeasible for the network as it stands")


def cost_mismatch(market: Market, schedule: Schedule) -> str | None:
    """Say how the schedule's cost differs from the network's objective, if it does."""
    objective = stored_cost(market.layout.window)
    if objective is None:
        return "the network has no objective to confirm its stored solution"
    cost = schedule.cost + cost_left_out(market.layout.modelled)
    if abs(cost - objective) <= CONSISTENCY * max(abs(objective), 1.0):
        return None
    return f"the stored solution now costs {cost:.10g}, not the objective of {objective:.10g}"
