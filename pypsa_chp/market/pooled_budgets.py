"""A market with nearly the same hull prices, which needs no MILP oracle for some owners.

A unit with side constraints joins the thermal fleet. Those of its rows that only limit its output,
such as an energy budget, become system-wide rows. They then hold for the mix of its schedules
instead of for each one. Any other owner gets its LP relaxation.

`with_own_budgets` takes those rows out again, for an oracle that keeps each schedule within them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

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


@dataclass(frozen=True)
class Budgets:
    """One budget each for some units of a fleet: `least <= weight @ output <= most`."""

    units: Array  # (budget,): positions in the fleet
    weight: Array  # (budget, snapshot), the largest of which is 1
    least: Array  # (budget,); minus infinity if there is only an upper limit
    most: Array  # (budget,)


def with_own_budgets(market: Market, owners: Array) -> tuple[Market, Budgets] | None:
    """Move these owners into the fleet, with their budgets beside it and no other side rows.

    Return None unless each is one unit whose rows on output over time are limits on one sum.
    """
    pooled, n_system = with_pooled_budgets(market, owners), len(market.system)
    units = np.arange(len(market.fleet), len(pooled.fleet))
    if not np.array_equal(np.sort(pooled.fleet.owner[units]), owners):
        return None
    rows, output = pooled.system[n_system:], pooled.fleet.columns[units, :, DISPATCH]
    program = pooled.program.select(rows, output.ravel())
    sums = np.flatnonzero(np.diff(program.matrix.indptr) > 2)  # which leaves out the ramps
    entries = program.matrix[sums].tocoo()
    (row, column), weights = entries.coords, np.zeros((len(sums), output.shape[1]))
    budget = np.zeros(len(sums), dtype=np.int64)
    budget[row], weights[row, column % output.shape[1]] = column // output.shape[1], entries.data
    largest = weights[np.arange(len(sums)), np.abs(weights).argmax(axis=1)]
    weight = np.zeros(output.shape)
    weight[budget] = weights = weights / largest[:, None]
    if not (weight.any(axis=1).all() and np.array_equal(weight[budget], weights)):
        return None
    limits = np.sort([program.row_lower[sums] / largest, program.row_upper[sums] / largest], axis=0)
    least, most = np.full(len(units), -np.inf), np.full(len(units), np.inf)
    np.maximum.at(least, budget, limits[0])
    np.minimum.at(most, budget, limits[1])
    kept = np.setdiff1d(np.arange(pooled.program.n_rows), rows)
    joined = replace(pooled, layout=market.layout).keeping_rows(kept)
    return joined, Budgets(units, weight, least, most)
