"""Find each scheme's marginal participants, and keep them in the result.

Few participants are marginal at a time, so the result holds them as a table, along the dimension
`margin`. Its lines name no scheme, scenario or snapshot. Each of those has a number in
`margin_key` instead, which follows any selection or relabelling of the result.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.branches import areas
from pypsa_chp.results.margins.moves import Ledger, Moves
from pypsa_chp.results.margins.parts import PARTS, PLACE, price_parts
from pypsa_chp.results.margins.stationary import fractional_schedules, stationary_directions
from pypsa_chp.results.margins.thermal import indifferent_plans, scheduled_runs
from pypsa_chp.results.variables import CASE_DIMS, XarrayVars, as_text
from pypsa_chp.settlement import Settlement

# The columns of a scheme's table, as `price_parts` describes them.
COLUMNS = [*PLACE, "source", "first", "last", "price", *PARTS, "power"]
COLUMNS += ["source_share", "source_part"]
_WHOLE, _REAL = COLUMNS[: COLUMNS.index("price")], COLUMNS[COLUMNS.index("price") :]
_STORED_WHOLE = ["key", *_WHOLE[len(CASE_DIMS) :]]

Margins = Mapping[str, Array]  # by scheme: the table, as (line, one of `COLUMNS`)


def find_margins(
    market: Market, schedule: Schedule | None, settled: Mapping[str, Settlement]
) -> Margins:
    """Return the marginal participants under each scheme."""
    ledger, margins = Ledger(market), {}
    for scheme, settlement in settled.items():
        margins[scheme] = np.zeros((0, len(COLUMNS)))
        if moves := _moves(ledger, schedule, settlement, may_switch=scheme != "lmp"):
            table = price_parts(ledger, settlement.prices.duals, Moves.joined(moves))
            margins[scheme] = table[COLUMNS].to_numpy(float)
    return margins


def _moves(
    ledger: Ledger, schedule: Schedule | None, settlement: Settlement, *, may_switch: bool
) -> list[Moves]:
    """Collect the moves that can set a scheme's prices. Under the LMP, no unit `may_switch`."""
    market, duals, hull = ledger.market, settlement.prices.duals, settlement.prices.hull
    if hull is not None:
        return [
            *indifferent_plans(ledger, market, duals),
            stationary_directions(ledger, duals, hull.x, is_hull=True),
            fractional_schedules(ledger, hull.x, settlement.response),
        ]
    x = np.nan_to_num(settlement.response) if schedule is None else schedule.x
    moves = [stationary_directions(ledger, duals, x, is_hull=False)]
    if may_switch:
        moves += indifferent_plans(ledger, market, duals, x)
    if schedule is not None:
        # A stored commitment may have met its limits only within its solver's tolerance.
        with suppress(InfeasibleError):
            moves += indifferent_plans(ledger, market.committed_at(x), duals, x)
        if may_switch:
            moves.append(scheduled_runs(ledger, x))
    return moves


def within(table: Array, start: int, stop: int, origin: int) -> Array:
    """Return the lines from snapshot `start` up to `stop`, of a table that counts from `origin`."""
    table, snapshot = table.copy(), COLUMNS.index("snapshot")
    table[:, snapshot] += origin
    return table[(table[:, snapshot] >= start) & (table[:, snapshot] < stop)]


def margin_variables(market: Market, margins: Margins) -> tuple[XarrayVars, XarrayVars]:
    """Return the variables and the coordinates that hold the tables of all schemes."""
    window = market.layout.window
    shape = len(margins), len(window.probability), len(window.snapshots)
    keys = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    table = pd.DataFrame(np.concatenate(list(margins.values())), columns=COLUMNS)
    whole = table[_WHOLE].astype(np.int32)
    scheme = np.repeat(np.arange(len(margins)), [len(lines) for lines in margins.values()])
    whole["key"] = keys[scheme, whole["scenario"], whole["snapshot"]]
    data: XarrayVars = {
        "margin_key": (("scheme", *CASE_DIMS), keys),
        "margin_place": (("margin", "margin_place_field"), whole[_STORED_WHOLE].to_numpy()),
        "margin_value": (("margin", "margin_value_field"), table[_REAL].to_numpy()),
    }
    # A price may be set outside a selection of buses or participants, so all names are kept here.
    names = {
        "margin_place_field": _STORED_WHOLE,
        "margin_value_field": _REAL,
        "margin_participant": market.layout.participants.index,
        "margin_bus": window.names("Bus"),
    }
    coords: XarrayVars = {name: (name, as_text(labels)) for name, labels in names.items()}
    coords["margin"] = ("margin", np.arange(len(table)))  # so that xarray can align two results
    return data, coords | {"margin_area": ("margin_bus", areas(window))}


def margins_of(result: xr.Dataset) -> Margins:
    """Return the tables that `margin_variables` has put into a result, which is still whole."""
    keys, places = result["margin_key"], result["margin_place"].to_numpy()
    shape = keys.sizes["scheme"], keys.sizes.get("scenario", 1), keys.sizes["snapshot"]
    scheme, *case = np.unravel_index(places[:, 0], shape)
    table = np.column_stack([*case, places[:, 1:], result["margin_value"]])
    return {name: table[scheme == k] for k, name in enumerate(result.indexes["scheme"])}


def has_margins(result: xr.Dataset) -> bool:
    """Tell whether a result holds the table. One of an earlier release does not."""
    names = {"margin_key", "margin_place", "margin_value", "margin_participant", "margin_area"}
    return names <= result.variables.keys() and result["margin_value"].ndim == 2


def stored_margins(case: xr.Dataset, scheme: str) -> pd.DataFrame:
    """Return a scheme's lines in a result of one scenario and snapshot, with names for positions.

    A line without a `source` has None there.
    """
    key = case["margin_key"].sel(scheme=scheme).item()
    places = case["margin_place"].sel(margin_place_field="key").to_numpy()
    lines = case[["margin_place", "margin_value"]].isel(margin=np.flatnonzero(places == key))
    whole, real = (
        pd.DataFrame(
            lines[name].transpose("margin", ...).to_numpy(), columns=case[f"{name}_field"].values
        )
        for name in ("margin_place", "margin_value")
    )
    whole = whole.astype(int)
    buses = np.array([*case["margin_bus"].to_numpy().tolist(), None])  # the last is for `ABSENT`
    names = {
        "participant": case["margin_participant"].to_numpy()[whole["participant"]],
        "bus": buses[whole["bus"]],
        "source": buses[whole["source"]],
    }
    return pd.DataFrame(names, dtype=object).join(whole[["first", "last"]]).join(real)
