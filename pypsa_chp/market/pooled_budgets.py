"""A market with nearly the same hull prices, which needs no MILP oracle for some owners.

A unit with side constraints joins the thermal fleet. Those of its rows that only limit its output,
such as an energy budget, become system-wide rows. They then hold for the mix of its schedules
instead of for each one. Any other owner gets its LP relaxation.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, EVERY, SYSTEM, Array
from pypsa_chp.market.build import with_fleet_columns
from pypsa_chp.market.market import DISPATCH, Market


def with_pooled_budgets(market: Market, owners: Array) -> Market:
    """Relax these owners. The market's system-wide rows stay first, followed by the new ones."""
    program, units = market.program, market.side_constrained
    is_relaxed = np.isin(market.owner, owners)
    program = replace(program, integer=program.integer & ~is_relaxed)

    # The thermal oracle knows only convex offers, and a unit's output, status and reserve.
    in_plan = np.isin(np.arange(program.n_columns), units.columns)
    is_priced = abs(market.system_program.matrix).sum(axis=0) > 0
    joins = np.isin(units.owner, np.setdiff1d(owners, market.owner[is_priced & ~in_plan]))
    joins &= (np.diff(units.units.slopes) >= 0).all(axis=1)
    joining = replace(units, switches=np.full(units.switches.shape, ABSENT)).take(joins)
    program = with_fleet_columns(program, market.owner, joining, np.zeros(program.n_columns))

    is_output = np.isin(np.arange(program.n_columns), joining.columns[..., DISPATCH])
    is_theirs = np.isin(market.row_owner, joining.owner)
    budgets = np.flatnonzero(is_theirs & (abs(program.matrix) @ ~is_output == 0))
    private = np.flatnonzero(~is_theirs & (market.row_owner != SYSTEM))
    times = dict.fromkeys(("scenario", "snapshot", "since", "until"), EVERY)
    described = pd.DataFrame({"kind": "constraint", "label": "budget", **times}, budgets)
    rows = pd.concat([market.layout.rows, described], ignore_index=True)
    return replace(
        market,
        program=program,
        row_owner=np.where(is_theirs, SYSTEM, market.row_owner),
        fleet=market.fleet.followed_by(joining),
        side_constrained=units.take(~np.isin(units.owner, owners)),
        layout=replace(market.layout, rows=rows),
    ).keeping_rows(np.concatenate([market.system, budgets, private]))
