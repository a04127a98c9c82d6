"""Each participant's cost and revenue, snapshot by snapshot."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import ABSENT, EVERY, Array, ranges
from pypsa_chp.market.market import DISPATCH, STATUS, Market
from pypsa_chp.network.model.extract import variable_times
from pypsa_chp.results.variables import CASE_DIMS, XarrayVars
from pypsa_chp.settlement import Settlement


def money_by_snapshot(market: Market, x: Array, settlements: list[Settlement]) -> XarrayVars:
    """Split the cost of the schedule `x`, and its revenue under each scheme, over the snapshots.

    Money falls in the snapshot of the decision that causes it, so a start is paid where the unit
    starts. Like all sums of money, these carry the weightings and are expected values.
    """
    program, fleet, plan = market.program, market.fleet, market.fleet.plan(x)
    spreader = _Spreader(market, np.flatnonzero((x != 0) & (market.owner != market.network)))
    cost = spreader.by_snapshot((program.cost + program.quadratic * x) * x)
    thermal = fleet.units.cost(plan[..., DISPATCH], plan[..., STATUS])
    cost[fleet.scenario, :, fleet.owner] += thermal
    matrix = market.system_program.matrix
    revenue = np.array([spreader.by_snapshot((s.prices.duals @ matrix) * x) for s in settlements])
    data: XarrayVars = {
        "snapshot_cost": (("snapshot", "participant"), cost.sum(axis=0) + 0.0),
        "snapshot_revenue": (("scheme", "snapshot", "participant"), revenue.sum(axis=1) + 0.0),
    }
    if market.layout.window.has_scenarios:
        data["scenario_profit"] = ("scheme", *CASE_DIMS, "participant"), revenue - cost + 0.0
    return data


class _Spreader:
    """Assigns the money of some of the participants' columns to scenarios and snapshots.

    A column that belongs to several, such as a capacity, is spread over them by their weightings.
    """

    def __init__(self, market: Market, columns: Array) -> None:
        window = market.layout.window
        self._probability = window.probability / window.probability.sum()
        self._shape = len(window.probability) + 1, len(window.snapshots), market.network
        scenario, first, stop = (a[columns] for a in column_times(market))
        # An entry is one column in one of its snapshots.
        entry, snapshot = (
            np.repeat(np.arange(len(columns)), stop - first),
            ranges(first, stop - first),
        )
        weight = window.weighting[snapshot]
        weight = np.where(np.bincount(entry, weight)[entry] > 0, weight, 1.0)
        self._column, self._share = columns[entry], weight / np.bincount(entry, weight)[entry]
        place = scenario[entry], snapshot, market.owner[self._column]
        self._place = np.ravel_multi_index(place, self._shape, mode="wrap")  # EVERY comes last

    def by_snapshot(self, by_column: Array) -> Array:
        """Return money by column of the market over (scenario, snapshot, participant)."""
        amounts = by_column[self._column] * self._share
        money = np.bincount(self._place, amounts, int(np.prod(self._shape))).reshape(self._shape)
        return money[:EVERY] + self._probability[:, None, None] * money[EVERY]


def column_times(market: Market) -> tuple[Array, Array, Array]:
    """Return each column's scenario or `EVERY`, its first snapshot, and the one after its last."""
    layout, count = market.layout, len(market.layout.window.snapshots)
    # The further entry takes what is written to the column `ABSENT`.
    scenario, snapshot = np.full((2, len(layout.labels) + 1), EVERY)
    for columns in layout.variable_columns.values():
        # A variable that lacks an axis, such as a capacity, repeats its columns along it.
        is_by_scenario, is_by_snapshot = (np.diff(columns, axis=a).any() for a in (0, 2))
        position = np.indices(columns.shape)
        scenario[columns] = position[0] if is_by_scenario else EVERY
        snapshot[columns] = position[2] if is_by_snapshot else EVERY
    if len(unlisted := layout.unlisted_columns()):
        scenario[unlisted], snapshot[unlisted] = variable_times(
            layout.modelled, layout.labels[unlisted]
        )
    of_fleet = market.fleet.scenario, market.fleet.columns
    for units_scenario, columns in (of_fleet, *layout.category_starts):
        scenario[columns], snapshot[columns] = (
            units_scenario[:, None, None],
            np.arange(count)[:, None],
        )
    held = layout.reserves.held
    positions = np.indices(held.shape)
    scenario[held], snapshot[held] = positions[0], positions[2]
    spans = np.stack([np.maximum(snapshot, 0), np.where(snapshot == EVERY, count, snapshot + 1)], 1)
    if layout.spans is not None:
        in_window = np.flatnonzero(layout.spans[:, 0] != ABSENT)
        spans[in_window] = layout.spans[in_window]
    return scenario[:ABSENT], spans[:ABSENT, 0], spans[:ABSENT, 1]
