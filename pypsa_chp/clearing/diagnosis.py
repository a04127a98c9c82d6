"""Say why a market has no schedule, or no cheapest one."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pypsa_chp.errors import InfeasibleError, UnboundedError, listing
from pypsa_chp.market.compact import compact_program
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.solver import Deadline, Solver
from pypsa_chp.tolerances import FEASIBILITY

SECONDS = 60.0
# Breaking any other row is far cheaper than an imbalance, so a bus is blamed only if it must be.
OTHER_ROW_PENALTY = 1e-3


@contextmanager
def diagnosing(market: Market) -> Iterator[None]:
    """Give a bare infeasibility or unboundedness its cause."""
    try:
        yield
    except InfeasibleError as error:
        if error.args:
            raise
        raise InfeasibleError(f"The network is infeasible: {_imbalances(market)}.") from None
    except UnboundedError:
        raise UnboundedError(
            f"The network is unbounded: its cost can fall without end{_runaways(market)}. Give "
            "what earns money a finite capacity."
        ) from None


def _imbalances(market: Market) -> str:
    Oracles(market).respond(np.zeros(len(market.system)))  # names an owner at odds with itself
    rows, window = market.layout.rows, market.layout.window
    penalty = np.where(rows["kind"] == "bus", 1.0, OTHER_ROW_PENALTY)
    compact = compact_program(market, 2).without_costs()
    elastic = compact.with_slacks(market.system, penalty, penalty)
    for program in (elastic.relaxed(), elastic):
        closest = Solver().mixed(program, 0.01, Deadline.after(SECONDS))
        if (x := closest.x) is None:
            continue
        short, surplus = x[compact.n_columns :].reshape(2, -1)
        found = []
        for i in np.flatnonzero(short + surplus > FEASIBILITY):
            kind, label, scenario, snapshot = rows.iloc[i][
                ["kind", "label", "scenario", "snapshot"]
            ]
            place = f"{kind} '{label}'"
            place += f" at snapshot {window.snapshots[snapshot]}" if snapshot >= 0 else ""
            place += f" in scenario '{window.scenarios[scenario]}'" if scenario >= 0 else ""
            unit, excess = ("", "over") if kind == "constraint" else (" MW", "in surplus")
            side = "short" if short[i] > surplus[i] else excess
            found.append(f"{place} ({short[i] + surplus[i]:.6g}{unit} {side})")
        if found:
            proven = "even the closest" if closest.status == "optimal" else "the closest found"
            return f"{proven} schedule leaves unbalanced or unmet {listing(found, 12)}"
    return "no schedule meets all constraints, and none that comes close was found"


def _runaways(market: Market) -> str:
    program = market.program
    far = 1 / FEASIBILITY
    capped = program.relaxed().fixed(program.quadratic > 0, 0.0)
    # Bounds that are finite become zero, which leaves the directions of endless growth.
    for bounds in (capped.lower, capped.upper):
        bounds[:] = np.where(np.isinf(bounds), np.sign(bounds) * far, 0.0)
    sides = [np.where(np.isinf(b), b, 0.0) for b in (program.row_lower, program.row_upper)]
    ray = Solver().convex(replace(capped, row_lower=sides[0], row_upper=sides[1])).x
    if ray is None:
        return ""
    gaining = np.flatnonzero(market.total_by_owner(np.abs(ray)) > 1.0)
    return f" through {listing(market.layout.name(owner) for owner in gaining)}" * bool(
        len(gaining)
    )
