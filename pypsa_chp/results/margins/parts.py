"""From moves to the parts of the prices that they set.

A *cell* is one move at one time. A *stretch* is a set of a move's cells over which its costs and
revenues cancel: a single cell if they cancel there, or else the cells up to where they next do.
Each injection that changes in a stretch gives one equation for a price. Cells that belong to no
stretch show that the participant is not indifferent, and give none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, EVERY, Array
from pypsa_chp.results.margins import moves as account
from pypsa_chp.results.margins.moves import Ledger, Moves
from pypsa_chp.tolerances import INDIFFERENCE, MARGINAL_REMAINDER, NEGLIGIBLE_POWER, ROUNDING

PARTS = (
    "offer",
    "no_load",
    "start_up",
    "capital",
    "reserve",
    "constraints",
    "ramps",
    "storage",
    "other_snapshots",
    "other_buses",
)
PLACE = ["scenario", "snapshot", "participant", "bus"]  # positions, which identify a line


@dataclass(frozen=True)
class _Cells:
    """The cells of all moves, in the order of move and time. Arrays are (cell,) unless noted."""

    move: Array
    time: Array
    owner: Array
    is_ramped: Array
    switches: Array  # whether a status changes
    money: Array  # (cell, account): the change in cost less that in revenue
    injection: sp.coo_array  # (cell, nodal balance): the change, in MW


def price_parts(ledger: Ledger, duals: Array, moves: Moves) -> pd.DataFrame:
    """Return a line for each marginal participant at each bus and time, with the `PLACE` columns.

    Further columns are the `price` and its `PARTS`, per MWh, and:

    - `power`: the MW that a change of commitment adds there; NaN if no commitment changes.
    - `first`, `last`: the ends of the stretch, in snapshots from this one.
    - `source`: the other bus at which a link trades most, or `ABSENT`. `source_share` is the MWh
      that it takes there for each MWh here, and `source_part` their value within `other_buses`.
    """
    cells, sizes = _cells(ledger, duals, moves), ledger.dual_sizes(duals)
    stretch = _stretches(cells, INDIFFERENCE * (abs(cells.injection) @ sizes))
    (cell, row), power = cells.injection.coords, cells.injection.data
    is_used = (stretch[cell] != ABSENT) & (np.abs(power) > NEGLIGIBLE_POWER)
    cell, row, power = (a[is_used & (ledger.row_hours[row] > 0)] for a in (cell, row, power))
    hours, earned = ledger.row_hours[row], duals[row] * power

    def over_stretch(values: Array) -> Array:
        return np.bincount(stretch + 1, values)[stretch[cell] + 1]

    own = cells.money[cell]
    start_up, capital = (
        over_stretch(cells.money[:, a]) for a in (account.START_UP, account.CAPITAL)
    )
    running = np.delete(cells.money, [account.START_UP, account.CAPITAL], axis=1).sum(axis=1)
    elsewhere = over_stretch(running) - running[cell] + own[:, account.HOLDING]
    switches = over_stretch(cells.switches) > 0
    is_storage = np.isin(cells.owner[cell], ledger.market.layout.storage)
    is_ramps = cells.is_ramped[cell] & ~switches & ~is_storage & (capital == 0)
    money = {
        "offer": own[:, account.OFFER],
        "no_load": own[:, account.NO_LOAD],
        "start_up": start_up,
        # Storage earns its capital cost over many cycles, so that is part of its energy's value.
        "capital": capital * ~is_storage,
        "reserve": own[:, account.RESERVES],
        "constraints": own[:, account.CONSTRAINTS],
        "ramps": elsewhere * is_ramps,
        "storage": (elsewhere + capital) * is_storage,
        "other_snapshots": elsewhere * ~(is_ramps | is_storage),
        "other_buses": own[:, account.ENERGY] + earned,  # the account, without the trade here
    }
    scenario, snapshot = np.divmod(cells.time[cell], ledger.n_snapshots)
    first, last = _ends(cells, stretch, ledger.n_snapshots)
    source = _sources(cell, earned, power)
    is_link = source != ABSENT
    table = pd.DataFrame(
        dict(zip(PLACE, (scenario, snapshot, cells.owner[cell], ledger.row_bus[row]), strict=True))
        | {"price": duals[row] / hours}
        | {name: money[name] / (power * hours) + 0.0 for name in PARTS}
        | {
            "power": np.where(switches, np.abs(power), np.nan),
            "first": first[stretch[cell]] - snapshot,
            "last": last[stretch[cell]] - snapshot,
            "source": np.where(is_link, ledger.row_bus[row[source]], ABSENT),
            "source_share": np.where(is_link, -power[source] / power, 0.0),
            "source_part": np.where(is_link, -earned[source] / (power * hours), 0.0),
        }
    )
    return _simplest(table, sizes[row] / hours)


def _cells(ledger: Ledger, duals: Array, moves: Moves) -> _Cells:
    """Add up the moves' costs and revenues by time. Energy counts where it arrives."""
    entries = ledger.entries[moves.column].tocoo()
    entry, row = entries.coords
    amount, is_nodal = entries.data * moves.change[entry], ledger.row_bus[row] != ABSENT
    time = ledger.time[moves.column]
    times = np.append(time, np.where(is_nodal, ledger.row_time[row], time[entry]))
    of_entry = np.append(np.arange(len(time)), entry)
    keys = moves.move[of_entry].astype(np.int64) * (ledger.n_times + 1) + (times - EVERY)
    keys, example, cell = np.unique(keys, return_index=True, return_inverse=True)
    of_cost, of_revenue = np.split(cell, [len(time)])

    money = np.zeros((len(keys), account.ACCOUNTS))
    np.add.at(money, of_cost, moves.cost)
    np.add.at(money, (of_revenue, ledger.row_account[row]), -duals[row] * amount)
    places = of_revenue[is_nodal], row[is_nodal]
    injection = sp.coo_array((amount[is_nodal], places), shape=(len(keys), len(duals)))
    injection.sum_duplicates()
    is_switch = (ledger.account[moves.column] == account.NO_LOAD) & (moves.change != 0)
    switches, sample = np.bincount(of_cost, is_switch, len(keys)) > 0, of_entry[example]
    owner, is_ramped = ledger.market.owner[moves.column[sample]], moves.is_ramped[sample]
    return _Cells(moves.move[sample], times[example], owner, is_ramped, switches, money, injection)


def _stretches(cells: _Cells, noise: Array) -> Array:
    """Return each cell's stretch, numbered by its last cell, or `ABSENT`. `noise` is money."""
    loss = cells.money.sum(axis=1)
    noise = noise + ROUNDING * np.abs(cells.money).sum(axis=1)
    is_even = np.abs(loss) <= noise
    stretch = np.where(is_even, np.arange(len(loss)), ABSENT)
    rest = np.flatnonzero(~is_even)
    members: list[int] = []
    current, total, allowed = ABSENT, 0.0, 0.0
    columns = (a.tolist() for a in (rest, cells.move[rest], loss[rest], noise[rest]))
    for cell, move, lost, slack in zip(*columns, strict=True):
        if move != current:
            members, current, total, allowed = [], move, 0.0, 0.0
        members.append(cell)
        total, allowed = total + lost, allowed + slack
        if abs(total) <= allowed:
            stretch[members], current = cell, ABSENT
    return stretch


def _ends(cells: _Cells, stretch: Array, n_snapshots: int) -> tuple[Array, Array]:
    """Return the first and the last snapshot in which each stretch changes an injection."""
    cell = cells.injection.coords[0]
    cell = cell[stretch[cell] != ABSENT]
    first, last = np.full(len(stretch), n_snapshots), np.zeros(len(stretch), dtype=int)
    np.minimum.at(first, stretch[cell], cells.time[cell] % n_snapshots)
    np.maximum.at(last, stretch[cell], cells.time[cell] % n_snapshots)
    return first, last


def _sources(cell: Array, earned: Array, power: Array) -> Array:
    """Return, for each injection, the one of most value among the others in its cell, or ABSENT."""
    order = np.lexsort((-np.abs(power), -np.abs(earned), cell))
    largest = np.searchsorted(cell[order], cell[order])
    other = largest + (largest == np.arange(len(cell)))
    has_other = np.append(cell[order], ABSENT)[other] == cell[order]
    source = np.empty(len(cell), dtype=int)
    source[order] = np.where(has_other, np.append(order, ABSENT)[other], ABSENT)
    return source


def _simplest(table: pd.DataFrame, size: Array) -> pd.DataFrame:
    """Keep one line for each place: of those that add up best, one with the fewest snapshots.

    `size` is what each line's remainder is measured against, per MWh.
    """
    parts = table[list(PARTS)].to_numpy()
    remainder = np.abs(table["price"].to_numpy() - parts.sum(axis=1)) / size
    # Rounding keeps a solver's noise from choosing between equal lines.
    turnover = np.round(np.abs(parts).sum(axis=1) / size, 3)
    length = (table["last"] - table["first"]).to_numpy()
    order = np.lexsort((turnover, length, np.floor(remainder / INDIFFERENCE)))
    table = table.iloc[order[remainder[order] <= MARGINAL_REMAINDER]]
    return table.drop_duplicates(PLACE).sort_values(PLACE, ignore_index=True)
