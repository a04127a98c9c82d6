"""Say why a market is infeasible or unbounded.

For infeasibility, every system-wide row gets penalised slacks, and the message names those that the
least violation still needs. For unboundedness, it names the owners that move along a ray of falling
cost.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from pypsa_chp.arrays import EVERY, Array
from pypsa_chp.colgen.merit_order import divisible
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError, listing
from pypsa_chp.grid.lazy import solve_convex
from pypsa_chp.grid.lazy_milp import solve_mixed
from pypsa_chp.grid.limits import LimitPrices, no_keys
from pypsa_chp.market.compact import compact_program
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.branches import branch_names
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.tolerances import FEASIBILITY

SECONDS, GAP = 60.0, 0.01  # at which each search for the least violation ends
# Violating any other row is far cheaper than an imbalance, so a bus is blamed only if it must be.
OTHER_ROW_PENALTY = 1e-3


@contextmanager
def diagnosing(market: Market) -> Iterator[None]:
    """Add the cause to an `UnboundedError`, or to an `InfeasibleError` without a message."""
    try:
        yield
    except InfeasibleError as error:
        if error.args:
            raise
        try:
            cause = f": {_infeasibility(market)}."
        except SolverError as failure:
            cause = f", and the search for the cause failed. {failure}"
        raise InfeasibleError(f"The network is infeasible{cause}") from None
    except UnboundedError:
        raise UnboundedError(
            f"The network is unbounded: its cost can fall without end{_ray_owners(market)}. Give "
            "what earns money a finite capacity."
        ) from None


def _infeasibility(market: Market) -> str:
    """Describe the least violation in the loosest relaxation that is infeasible."""
    no_prices, oracles = np.zeros(len(market.system)), Oracles(market)
    oracles.respond(no_prices, LimitPrices())  # raises if a participant alone is infeasible
    penalty = np.where(market.layout.rows["kind"] == "bus", 1.0, OTHER_ROW_PENALTY)
    known = None
    for program, subject in _relaxations(market):
        elastic = program.without_costs().with_slacks(market.system, penalty, penalty)
        deadline = Deadline.after(SECONDS)
        if program.integer.any():
            closest = solve_mixed(Solver(), elastic, market.grid, GAP, deadline, known=known)
        else:
            closest = solve_convex(Solver(), elastic, market.grid, no_keys(), known, deadline)
        if closest.solution.status == "infeasible":
            oracles.respond(no_prices)  # raises if the network has no flows within its limits
        if (x := closest.solution.x) is None:
            continue
        known = closest.limits.keys
        if found := _unbalanced(market, *x[program.n_columns :].reshape(2, -1)):
            is_proven = closest.solution.status == "optimal"
            which = "even the closest" if is_proven else "the closest found"
            limits = _binding_limits(market, closest.limits)
            return f"{which} {subject} leaves unbalanced or unmet {listing(found, 12)}{limits}"
    return "no schedule meets all constraints, and none that comes close was found"


def _relaxations(market: Market) -> Iterator[tuple[Program, str]]:
    """Yield ever tighter programs of the market, each with a word for its solutions."""
    if market.grid.uses_ptdf:
        yield divisible(market), "dispatch of units that are free of ramps and minimum times"
    compact = compact_program(market, 2)
    yield compact.relaxed(), "schedule"
    if compact.integer.any():
        yield compact, "schedule"


def _unbalanced(market: Market, short: Array, surplus: Array) -> list[str]:
    """Describe each system-wide row whose slack is in use. Both arrays are (system-wide row,)."""
    window, found = market.layout.window, []
    violated = np.flatnonzero(short + surplus > FEASIBILITY)
    for i, row in zip(violated, market.layout.rows.iloc[violated].itertuples(), strict=True):
        place = f"{row.kind} '{row.label}'"
        place += f" at snapshot {window.snapshots[row.snapshot]}" if row.snapshot != EVERY else ""
        place += f" in scenario '{window.scenarios[row.scenario]}'" if row.scenario != EVERY else ""
        unit, excess = ("", "over") if row.kind == "constraint" else (" MW", "in surplus")
        side = "short" if short[i] > surplus[i] else excess
        found.append(f"{place} ({short[i] + surplus[i]:.6g}{unit} {side})")
    return found


def _binding_limits(market: Market, prices: LimitPrices) -> str:
    """Name the limits that keep the imbalance from being smaller, the largest dual first."""
    prices = prices.take((prices.keys >= 0) & (prices.duals < -FEASIBILITY))
    if not len(prices.keys):
        return ""
    limits = market.grid.decode(prices.keys[np.argsort(prices.duals, kind="stable")])
    names = [f"{component} '{name}'" for component, name in branch_names(market.layout.window)]
    found = dict.fromkeys(
        names[branch] + (f" after the outage of {names[lost]}" if lost >= 0 else "")
        for branch, lost in zip(limits.branch, limits.condition, strict=True)
    )
    remedy = "An overload_cost lets a branch exceed its limits"
    return f". In the way are the limits of {listing(found)}. {remedy}"


def _ray_owners(market: Market) -> str:
    """Name the owners that move along a ray of falling cost, or nobody if none is found."""
    program, far = market.program, 1 / FEASIBILITY
    capped = program.relaxed().fixed(program.quadratic > 0, 0.0)
    # Finite bounds become zero, which leaves the recession cone; `far` cuts its rays short.
    for bounds in (capped.lower, capped.upper):
        bounds[:] = np.where(np.isinf(bounds), np.sign(bounds) * far, 0.0)
    sides = [np.where(np.isinf(b), b, 0.0) for b in (program.row_lower, program.row_upper)]
    ray = None
    with suppress(SolverError):  # the network is unbounded, whether or not anyone can be named
        ray = Solver().convex(replace(capped, row_lower=sides[0], row_upper=sides[1])).x
    if ray is None:
        return ""
    moving = np.flatnonzero(market.total_by_owner(np.abs(ray)) > 1.0)
    return f" through {listing(map(market.layout.name, moving))}" if len(moving) else ""
