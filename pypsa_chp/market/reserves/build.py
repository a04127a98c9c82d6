"""Add reserves to a market: the providers' columns and limits, shortages, and the requirements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import SYSTEM, Array, pick
from pypsa_chp.hull.algebra import Linear, Rows
from pypsa_chp.hull.reserve_limits import IDLE, ReserveLimits
from pypsa_chp.market.extension import Extension
from pypsa_chp.market.market import DISPATCH, Fleet, Market
from pypsa_chp.market.reserves.layout import ReserveLayout
from pypsa_chp.market.reserves.offers import Offers, by_unit
from pypsa_chp.market.reserves.product import (
    Reserve,
    nesting,
    refusal,
    requirement_of,
    shortage_steps,
)
from pypsa_chp.market.reserves.provider_rows import OwnRows
from pypsa_chp.market.reserves.providers import Providers, providing
from pypsa_chp.network.model.output_limits import OutputLimits

# MW by which a shortage may exceed the requirement. None does, but if the whole requirement goes
# unmet, this keeps its price from rising above the shortage cost.
SPARE_SHORTAGE = 1.0


def with_reserves(
    market: Market, reserves: Sequence[Reserve], limits: Sequence[OutputLimits]
) -> Market:
    """The new system-wide rows come last, for the caller to sort."""
    layout, sheet = market.layout, Extension(market)
    owners = np.concatenate([providing(layout, reserve) for reserve in reserves])
    providers = Providers(layout, np.unique(owners))
    offers = Offers.of(providers, reserves)
    reserve_limits = offers.reserve_limits(providers)
    held = _add_holdings(sheet, providers, offers, reserve_limits)
    owner = np.tile(providers.owner, providers.shape[0])
    outside = np.where(np.isin(owner, market.fleet.owner)[:, None, None], -1, held)
    if (outside >= 0).any():
        OwnRows(providers, offers, reserve_limits, outside).add(sheet, market, limits)

    requirement, shortage, room = _add_shortages(sheet, market, reserves)
    placed = ReserveLayout(
        providers.owner,
        held.reshape(offers.is_offered.shape),
        np.abs(np.nan_to_num(providers.delivery)),
        offers.product.max(axis=(0, 1, 2)) if len(owner) else np.arange(len(reserves)),
        nesting(reserves),
        requirement,
        shortage,
        room,
    )
    tables = [_add_requirement(sheet, market, placed, k, r.name) for k, r in enumerate(reserves)]
    market = sheet.market()
    rows = pd.concat([layout.rows, *tables], ignore_index=True)
    fleet, side_constrained = (
        _with_holdings(group, providers, reserve_limits, held)
        for group in (market.fleet, market.side_constrained)
    )
    layout = replace(market.layout, reserves=placed, rows=rows)
    return replace(market, fleet=fleet, side_constrained=side_constrained, layout=layout)


def _add_holdings(
    sheet: Extension, providers: Providers, offers: Offers, reserve_limits: ReserveLimits
) -> Array:
    """Add the columns, by (unit, snapshot, slot). Limits that go with a status become rows."""
    is_switched = by_unit(providers.columns("status") >= 0)[..., None]
    is_modular = np.tile(providers.is_modular, providers.shape[0])[:, None, None]
    return sheet.add_columns(
        np.tile(providers.owner, providers.shape[0]),
        by_unit(offers.is_offered),
        upper=np.where(is_modular, np.inf, reserve_limits.most),
        cost=by_unit(offers.cost),
        lower=np.where(is_switched, 0.0, reserve_limits.least),
    )


def _with_holdings(
    fleet: Fleet, providers: Providers, reserve_limits: ReserveLimits, held: Array
) -> Fleet:
    """Give the fleet's units their columns and limits, and those that offer nothing none."""
    first_columns = pd.Index(by_unit(providers.columns("p"))[:, 0])
    is_present = first_columns >= 0
    unit = first_columns[is_present].get_indexer(fleet.columns[:, 0, DISPATCH])
    unit = pick(np.flatnonzero(is_present), unit, -1)
    offers = (unit >= 0)[:, None, None]
    if not offers.any():
        return fleet
    own = reserve_limits.take(unit)
    own = replace(
        own,
        least=own.least * offers,
        most=np.where(offers, own.most, 0.0),
        way=np.where(offers[:, 0], own.way, IDLE),
        is_ramped=own.is_ramped & offers[:, 0],
    )
    columns = np.concatenate([fleet.columns, np.where(offers, held[unit], -1)], axis=2)
    return replace(fleet, units=own.narrowed(fleet.units), columns=columns, reserve_limits=own)


def _add_shortages(
    sheet: Extension, market: Market, reserves: Sequence[Reserve]
) -> tuple[Array, Array, Array]:
    """Return the requirements, and the shortages' columns and room, as in `ReserveLayout`."""
    window, requirements, steps = market.layout.window, [], []
    for reserve in reserves:
        try:
            requirements.append(requirement_of(reserve, window))
            steps.append(shortage_steps(reserve, window))
        except (TypeError, ValueError) as error:
            raise refusal(reserve, f"expected numbers, but {error}") from error
    count = max(width.shape[1] for width, _ in steps)
    width, price = (
        np.stack([np.pad(a, ((0, 0), (0, count - a.shape[1]))) for a in part])
        for part in zip(*steps, strict=True)
    )
    needed, reach = np.stack(requirements)[..., None], np.cumsum(width, axis=2)
    room = np.diff(np.minimum(reach, needed), prepend=0.0)
    spare = np.diff(np.minimum(reach, needed + SPARE_SHORTAGE), prepend=0.0)
    upper = np.where(price > 0, spare, room)
    cost = price * np.outer(window.probability, window.weighting)[:, None, :, None]
    network = np.full(len(cost), market.network)
    columns = sheet.add_columns(network, np.broadcast_to(upper > 0, cost.shape), upper, cost)
    return needed[..., 0].T, columns, np.broadcast_to(room, cost.shape)


def _add_requirement(
    sheet: Extension, market: Market, placed: ReserveLayout, product: int, name: str
) -> pd.DataFrame:
    """Add a product's row for each scenario and snapshot, and describe them."""
    window = market.layout.window
    counted = np.moveaxis(placed.held[..., placed.meets[placed.product, product]], 1, 2)
    delivered = np.broadcast_to(np.moveaxis(placed.delivered, 1, 2)[..., None], counted.shape)
    total = Linear.of(counted, delivered) + Linear.of(placed.shortage[:, product])
    rows = Rows(name, total, ">=", placed.requirement[:, product])
    sheet.add_rows(np.full(len(counted), SYSTEM), [rows])
    scenario, snapshot = np.indices(total.shape).reshape(2, -1)
    table = {"kind": "reserve", "label": name, "snapshot": snapshot, "since": -1, "until": -1}
    return pd.DataFrame(table | {"scenario": scenario if window.has_scenarios else -1})
