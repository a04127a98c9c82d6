"""What a market's owners, columns and system-wide rows stand for in the network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, Array, pick
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.branches import Branches
from pypsa_chp.market.reserves.layout import ReserveLayout
from pypsa_chp.network.components import LEVELS, PARTICIPANTS
from pypsa_chp.network.window import Window


@dataclass(frozen=True)
class Layout:
    """The names behind a market's numbers: what its owners, columns and system-wide rows stand for.

    It serves to read a user's input, to label the results, and to name things in messages.

    Attributes
    ----------
    window
        The network over the snapshots that are priced.
    participants
        A line for each owner but the network, indexed by "Component/name", with its `component`,
        `name`, `carrier` and `bus`. The participants of one component stand together.
        The generators of an order, a family or a group are one participant. Each keeps its line,
        but one of them is the `owner` of all their columns, and has the label "Order/label" or the
        like. Any other line is its own `owner`. `is_step` flags the generators of plain steps.
    variable_columns
        For PyPSA's variables, such as "Generator-p", the columns over (scenario, name, snapshot),
        or `ABSENT`. A variable that lacks an axis, such as a capacity, repeats along it.
    reserves
        The columns of the reserve held and of the shortages.
    rows
        A line for each system-wide row, in the program's order. `kind` is "bus", "reserve" or
        "constraint", and `label` is the name of that. `scenario` and `snapshot` are positions, or
        `EVERY`. A row that spans one window of a rolled run applies from the snapshot `since` up
        to `until`; for other rows both are `EVERY`.
    labels
        (column,): linopy's label, or `ABSENT` for a column that the linopy model does not have.
    modelled
        The same window on the copy of the network that has the linopy model.
    branches
        The lines and transformers as they were read. Those of `Market.grid` lack any limits that
        have since been written into the program.
    spans
        As in `Formulation`, for the columns that it has.
    category_starts
        For the units outside the fleet that have start-up categories, by component: each unit's
        scenario, and the columns that pay for a start, over (unit, snapshot, category).
    """

    window: Window
    participants: pd.DataFrame
    variable_columns: Mapping[str, Array]
    reserves: ReserveLayout
    rows: pd.DataFrame
    labels: Array
    modelled: Window
    branches: Branches
    spans: Array | None = None
    category_starts: tuple[tuple[Array, Array], ...] = ()

    @property
    def storage(self) -> Array:
        """The owners that are storage units or stores."""
        return np.flatnonzero(self.participants["component"].isin(list(LEVELS)))

    def name(self, owner: int | np.integer) -> str:
        """Name an owner for a message."""
        if owner == len(self.participants):
            return "the network"
        kind, _, name = self.participants.index[owner].partition("/")
        return f"{kind} '{name}'"

    def rows_of_kind(self, kind: str) -> pd.DataFrame:
        """Return the lines of `rows` of one kind. Their index is the row's position."""
        return self.rows[self.rows["kind"] == kind]

    def require_same_rows(self, other: Layout) -> None:
        """Refuse a second build of the market whose system-wide rows differ."""
        if not self.rows.equals(other.rows):
            raise PricingError(
                "extra_functionality built different rows when it was called again; it must "
                "depend on the network and the snapshots alone."
            )

    def by_participant(self, attribute: str) -> Array:
        """Return the columns of a variable over (scenario, participant, snapshot), or `ABSENT`."""
        shape = len(self.window.probability), len(self.participants), len(self.window.snapshots)
        columns = np.full(shape, ABSENT)
        for component in PARTICIPANTS:
            if f"{component}-{attribute}" in self.variable_columns:
                chosen = (self.participants["component"] == component).to_numpy()
                columns[:, chosen] = self.variable_columns[f"{component}-{attribute}"]
        return columns

    def unlisted_columns(self) -> Array:
        """Return the columns of linopy's variables that `variable_columns` does not list.

        Only these have to be looked up in the linopy model. A window that is cut from a run has
        none, and needs no such model.
        """
        is_unlisted = np.append(self.labels != ABSENT, False)
        for columns in self.variable_columns.values():
            is_unlisted[columns] = False
        return np.flatnonzero(is_unlisted)

    def dispatch(self, x: Array) -> Array:
        """Return the net output `p` in MW, over (scenario, participant, snapshot)."""
        return self.at_owners(self.asset_dispatch(x))

    def asset_dispatch(self, x: Array) -> Array:
        """Return the same, but with each generator of an order in its own line."""
        p, out, into = (pick(x, self.by_participant(a)) for a in ("p", "p_dispatch", "p_store"))
        return p + out - into

    def at_owners(self, values: Array) -> Array:
        """Move values over (scenario, participant, snapshot) to each line's `owner`, and add up."""
        owner = self.participants["owner"].to_numpy()
        moved = np.flatnonzero(owner != np.arange(len(owner)))
        totals = values.copy()
        totals[:, moved] = 0
        np.add.at(totals.swapaxes(0, 1), owner[moved], values[:, moved].swapaxes(0, 1))
        return totals
