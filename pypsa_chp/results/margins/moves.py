"""Changes to participants' plans, and what is needed to put their money into the right account."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from pypsa_chp.arrays import ABSENT, EVERY, Array
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.results.money import column_times
from pypsa_chp.tolerances import BINDING_PRICE

# The accounts of a move. Each holds a cost less a revenue. HOLDING is the cost of stored energy and
# of spilling it, CONSTRAINTS the charges of global constraints, and ENERGY the trade at the buses.
OFFER, NO_LOAD, START_UP, CAPITAL, HOLDING, RESERVES, CONSTRAINTS, ENERGY = range(ACCOUNTS := 8)

_VARIABLES = {
    NO_LOAD: ("status",),
    START_UP: ("start_up", "shut_down"),
    HOLDING: ("state_of_charge", "e", "spill"),
}


@dataclass(frozen=True)
class Moves:
    """Changes that may leave their owners' profits as they are. An entry is one column of one."""

    move: Array  # (entry,): the number of the move
    column: Array  # (entry,)
    change: Array  # (entry,): in the column's value
    cost: Array  # (entry, account): the change in the as-offered cost, in currency
    is_ramped: (
        Array  # (entry,): whether only commitment and ramps tie the move's snapshots together
    )

    @classmethod
    def joined(cls, groups: Sequence[Moves]) -> Moves:
        """Join groups of moves, and number them anew."""
        counts = [group.move.max(initial=ABSENT) + 1 for group in groups]
        firsts = np.cumsum([0, *counts])
        groups = [replace(g, move=g.move + k) for g, k in zip(groups, firsts, strict=False)]
        return cls(*(np.concatenate([getattr(g, f.name) for g in groups]) for f in fields(cls)))


class Ledger:
    """The time and the account of each column and system-wide row of a market.

    A *time* is `scenario * snapshots + snapshot`, or `EVERY` for what spans several, as a capacity.
    """

    def __init__(self, market: Market) -> None:
        layout, window = market.layout, market.layout.window
        self.market, self.n_snapshots = market, len(window.snapshots)
        self.n_times = len(window.probability) * self.n_snapshots
        self.entries = market.system_program.matrix.T.tocsr()  # (column, system-wide row)

        scenario, first, stop = column_times(market)
        is_shared = (stop - first > 1) | ((scenario == EVERY) & (len(window.probability) > 1))
        is_shared[market.investments] = True
        self.time = np.where(is_shared, EVERY, self._time(scenario, first))
        account = np.full(len(self.time) + 1, OFFER)  # the last entry takes the column `ABSENT`
        for name, columns in layout.variable_columns.items():
            for kind, attributes in _VARIABLES.items():
                if name.partition("-")[2] in attributes:
                    account[columns] = kind
        for _, columns in layout.category_starts:
            account[columns] = START_UP
        account[layout.reserves.held] = RESERVES
        self.account = np.where(is_shared, CAPITAL, account[:ABSENT])

        rows = layout.rows
        is_nodal, is_reserve = ((rows["kind"] == kind).to_numpy() for kind in ("bus", "reserve"))
        self.row_account = np.select([is_nodal, is_reserve], [ENERGY, RESERVES], CONSTRAINTS)
        self.row_time = self._time(rows["scenario"].to_numpy(), rows["snapshot"].to_numpy())
        self.row_bus = np.where(is_nodal, window.names("Bus").get_indexer(rows["label"]), ABSENT)
        self.row_hours = row_weighting(market)

    def _time(self, scenario: Array, snapshot: Array) -> Array:
        return np.maximum(scenario, 0) * self.n_snapshots + snapshot

    def dual_sizes(self, duals: Array) -> Array:
        """Return the size against which an error in each nodal dual is measured; 0 for other rows.

        That is its absolute value plus a floor, so that a price of zero has a tolerance too. The
        floor is one per MWh, or less in a market with smaller prices.
        """
        is_paid = (self.row_bus != ABSENT) & (self.row_hours > 0)
        prices = np.abs(duals[is_paid]) / self.row_hours[is_paid]
        floor = np.quantile(np.append(prices[prices > BINDING_PRICE], 1.0), 0.25)
        return is_paid * (np.abs(duals) + min(floor, 1.0) * self.row_hours)

    def booked(self, columns: Array, cost: Array) -> Array:
        """Put an amount for each of these columns into its account, as (entry, account)."""
        accounts = np.zeros((len(columns), ACCOUNTS))
        accounts[np.arange(len(columns)), self.account[columns]] = cost
        return accounts
