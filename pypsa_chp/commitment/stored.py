"""Make a schedule of decisions that were made elsewhere, such as a network's stored solution.

The decisions are checked against their owners' limits and fixed. A solve within the grid's limits
then fills in the columns that they leave open, and so shows whether they are feasible.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.commitment.reserve_allocation import with_least_reserve
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.search import BRIEF_NODES, StoppingCriteria
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.lazy_milp import solve_mixed
from pypsa_chp.market.compact import with_reserve_limits
from pypsa_chp.market.market import DISPATCH, STATUS, Market
from pypsa_chp.network.data.solution import LEVEL_SERIES, Decisions
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import NEVER, Deadline
from pypsa_chp.tolerances import INTEGRALITY, STORED, TIGHT


class UnusableSolutionError(PricingError):
    """The stored solution is no schedule of this market."""


def stored_schedule(market: Market, decisions: Decisions, *, strict: bool = True) -> Schedule:
    """Return the schedule with these decisions, or raise `UnusableSolutionError` with the reason.

    Unless `strict`, the storage levels may differ from those that were stored.
    """
    try:
        x = _as_point(market, decisions)
        program = with_reserve_limits(market, market.fleet.plan(x)[..., STATUS])
        # The square of a fixed column is a constant, and without it the rest may be an LP.
        open_squares = program.quadratic.copy()
        open_squares[np.flatnonzero(~np.isnan(x))] = 0.0
        return _completed(market, replace(program, quadratic=open_squares), x, TIGHT, NEVER)
    except UnusableSolutionError:
        no_levels = {name: values for name, values in decisions.items() if name not in LEVEL_SERIES}
        if strict or len(no_levels) == len(decisions):
            raise
    return stored_schedule(market, no_levels)


def continued_schedule(
    market: Market, compact: Program, decisions: Decisions, goal: StoppingCriteria
) -> Schedule:
    """Return the cheapest schedule that begins with decisions for the first few snapshots.

    `compact` is the market's MILP. The other snapshots are searched to the `goal`.
    """
    x, deadline = _as_point(market, decisions), Deadline.after(goal.seconds)
    if goal.may_stall:
        with suppress(UnusableSolutionError):  # a brief search may end without any schedule
            return _completed(market, compact, x, goal.gap, deadline, BRIEF_NODES)
    return _completed(market, compact, x, goal.gap, deadline)


def _as_point(market: Market, decisions: Decisions) -> Array:
    """Return the decisions as a point of the market, NaN where they leave it open.

    Raise `UnusableSolutionError` if they are incomplete, fractional or beyond their owners' limits.
    """
    program, layout = market.program, market.layout
    x = np.full(program.n_columns, np.nan)
    for variable, values in decisions.items():
        columns = layout.variable_columns.get(variable, np.full(values.shape, ABSENT))
        columns = columns[..., : values.shape[2]]
        if variable not in LEVEL_SERIES and np.isnan(values[columns >= 0]).any():
            raise UnusableSolutionError(f"the stored {variable.replace('-', ' ')} has NaN in it")
        x[columns[columns >= 0]] = values[columns >= 0]
    fractional = program.integer & (np.abs(x - np.round(x)) > STORED)
    if fractional.any():
        name = layout.name(market.owner[fractional][0])
        raise UnusableSolutionError(f"the stored status of {name} is fractional")
    x = np.where(program.integer, np.round(x), x)

    plan = market.fleet.plan(x)
    known = ~np.isnan(plan[..., STATUS])
    dispatch, status = (np.nan_to_num(plan[..., i]) for i in (DISPATCH, STATUS))
    violates = (market.fleet.units.violations(dispatch, status, STORED) & known).any(axis=1)
    outside = np.abs(x - np.clip(x, program.lower, program.upper)) > STORED * (1 + np.abs(x))
    if len(culprits := np.append(market.fleet.owner[violates], market.owner[outside])):
        raise UnusableSolutionError(
            f"the stored solution is infeasible: it breaks the limits of {layout.name(culprits[0])}"
        )
    return x


def _with_voltage_law_in_mw(market: Market, program: Program) -> Program:
    """Scale the voltage law's rows, whose large coefficients would magnify a file's rounding."""
    law, scale = np.flatnonzero(market.is_voltage_law), np.ones(program.n_rows)
    if not len(law):
        return program
    scale[law] = 1 / np.maximum(abs(program.matrix[law]).max(axis=1).toarray().ravel(), 1.0)
    return replace(
        program,
        matrix=sp.csr_array(sp.diags_array(scale) @ program.matrix),
        row_lower=scale * program.row_lower,
        row_upper=scale * program.row_upper,
    )


def _completed(
    market: Market,
    program: Program,
    x: Array,
    gap: float,
    deadline: Deadline,
    nodes: int | None = None,
) -> Schedule:
    """Fix the columns in which `x` is not NaN, and solve for the others at least cost."""
    given = np.flatnonzero(~np.isnan(x))
    rest = _with_voltage_law_in_mw(market, program).fixed(given, x[given])
    # The loosest tolerance comes last, since the solver would spend it on savings.
    for slack in (TIGHT * 100, STORED, STORED * 100):
        options = {"primal_feasibility_tolerance": slack}
        if slack > INTEGRALITY:  # a MILP has a tolerance of its own, by default INTEGRALITY
            options["mip_feasibility_tolerance"] = slack
        solver = Solver(options=options, nodes=nodes)
        found = solve_mixed(solver, rest, market.grid, gap, deadline, slack=slack).solution
        if found.x is not None:
            return with_least_reserve(market, Schedule.at(market, found.x, -np.inf, solved=False))
        if found.status == "limit" and not deadline.left:
            raise PricingError(
                "No look-ahead that continues the stored schedule was found in time. Raise "
                "schedule_time_limit."
            )
    raise UnusableSolutionError("the stored solution is infeasible for the network as it stands")
