"""Add reserves to a market: the providers' columns and limits, shortages, and the requirements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, EVERY, SYSTEM, Array, pick
from pypsa_chp.hull.algebra import Linear, RowFamily
from pypsa_chp.hull.reserve_limits import IDLE, ReserveLimits
from pypsa_chp.market.builder import MarketBuilder
from pypsa_chp.market.market import DISPATCH, Fleet, Market
from pypsa_chp.market.reserves.layout import ReserveLayout
from pypsa_chp.market.reserves.offers import Offers
from pypsa_chp.market.reserves.product import (
    Reserve,
    expecting_numbers,
    nesting,
    requirement_of,
    shortage_steps,
)
from pypsa_chp.market.reserves.provider_rows import ProviderRows
from pypsa_chp.market.reserves.providers import Providers, by_unit, eligible_owners
from pypsa_chp.network.model.output_limits import OutputLimits

# MW by which a shortage may exceed the requirement. None does, but if the whole requirement goes
# unmet, this keeps its price from rising above the shortage cost.
SPARE_SHORTAGE = 1.0


def with_reserves(
    market: Market, reserves: Sequence[Reserve], output_limits: Sequence[OutputLimits]
) -> Market:
    """Return the market with these products. The caller moves their requirements to the front."""
    layout, builder = market.layout, MarketBuilder(market)
    owners = np.concatenate([eligible_owners(layout, reserve) for reserve in reserves])
    providers = Providers(layout, np.unique(owners))
    offers = Offers.of(providers, reserves)
    limits = offers.reserve_limits(providers)
    held = _add_reserve_columns(builder, providers, offers, limits)
    in_fleet = np.isin(providers.unit_owner, market.fleet.owner)
    outside = np.where(in_fleet[:, None, None], ABSENT, held)
    if (outside >= 0).any():
        ProviderRows(providers, offers, limits, outside).add(builder, market.program, output_limits)

    placed = ReserveLayout(
        providers.owner,
        held.reshape(offers.is_offered.shape),
        np.abs(np.nan_to_num(providers.delivery)),
        offers.product.max(axis=(0, 1, 2)) if len(owners) else np.arange(len(reserves)),
        nesting(reserves),
        *_add_shortages(builder, market, reserves),
    )
    tables = [_add_requirement(builder, market, placed, k, r.name) for k, r in enumerate(reserves)]
    market = builder.market()
    rows = pd.concat([layout.rows, *tables], ignore_index=True)
    fleet, others = (_with_reserve_columns(f, providers, limits, held) for f in market.fleets)
    layout = replace(market.layout, reserves=placed, rows=rows)
    return replace(market, fleet=fleet, side_constrained=others, layout=layout)


def _add_reserve_columns(
    builder: MarketBuilder, providers: Providers, offers: Offers, limits: ReserveLimits
) -> Array:
    """Add the columns of the reserve held, and return them over (unit, snapshot, slot).

    Their bounds leave out what a status scales, which `ReserveLimits.offer_rows` states.
    """
    has_status = by_unit(providers.columns("status") >= 0)[..., None]
    is_modular = np.tile(providers.is_modular, providers.shape[0])[:, None, None]
    lower = np.where(has_status, 0.0, limits.least)
    upper = np.where(is_modular, np.inf, limits.most)
    is_offered, cost = by_unit(offers.is_offered), by_unit(offers.cost)
    return builder.add_columns(providers.unit_owner, is_offered, upper, cost, lower)


def _with_reserve_columns(
    fleet: Fleet, providers: Providers, limits: ReserveLimits, held: Array
) -> Fleet:
    """Give a fleet its part of the providers' columns and limits. Other units get empty slots."""
    # A unit is recognised by the column of its output in the first snapshot.
    first_columns = pd.Index(by_unit(providers.columns("p"))[:, 0])
    is_present = first_columns >= 0
    unit = first_columns[is_present].get_indexer(fleet.columns[:, 0, DISPATCH])
    unit = pick(np.flatnonzero(is_present), unit, ABSENT)
    provides = (unit >= 0)[:, None, None]
    if not provides.any():
        return fleet
    own = limits.take(unit)
    own = replace(
        own,
        least=own.least * provides,
        most=np.where(provides, own.most, 0.0),
        direction=np.where(provides[:, 0], own.direction, IDLE),
        is_ramped=own.is_ramped & provides[:, 0],
    )
    columns = np.concatenate([fleet.columns, np.where(provides, held[unit], ABSENT)], axis=2)
    return replace(fleet, units=own.narrowed(fleet.units), columns=columns, reserve_limits=own)


def _add_shortages(
    builder: MarketBuilder, market: Market, reserves: Sequence[Reserve]
) -> tuple[Array, Array, Array]:
    """Add the shortages as columns of the network.

    Return `requirement`, `shortage` and `shortage_room`, as in `ReserveLayout`.
    """
    window, requirements, steps = market.layout.window, [], []
    for reserve in reserves:
        with expecting_numbers(reserve):
            requirements.append(requirement_of(reserve, window))
            steps.append(shortage_steps(reserve, window))
    count = max(width.shape[1] for width, _ in steps)
    width, price = (  # over (product, snapshot, step)
        np.stack([np.pad(a, ((0, 0), (0, count - a.shape[1]))) for a in part])
        for part in zip(*steps, strict=True)
    )
    needed, step_ends = np.stack(requirements)[..., None], np.cumsum(width, axis=2)
    room = np.diff(np.minimum(step_ends, needed), prepend=0.0)
    spare = np.diff(np.minimum(step_ends, needed + SPARE_SHORTAGE), prepend=0.0)
    upper = np.where(price > 0, spare, room)
    cost = price * np.outer(window.probability, window.weighting)[:, None, :, None]
    network = np.full(len(cost), market.network)
    columns = builder.add_columns(network, np.broadcast_to(upper > 0, cost.shape), upper, cost)
    return needed[..., 0].T, columns, np.broadcast_to(room, cost.shape)


def _add_requirement(
    builder: MarketBuilder, market: Market, placed: ReserveLayout, product: int, name: str
) -> pd.DataFrame:
    """Add `reserve that counts for a product + shortage >= requirement` in each case.

    Return the lines that describe these system-wide rows in `Layout.rows`.
    """
    # The expressions' cells are (scenario, snapshot) here, and providers and slots are summed.
    counted = np.moveaxis(placed.held[..., placed.meets[placed.product, product]], 1, 2)
    delivered = np.moveaxis(placed.delivered, 1, 2)[..., None]
    total = Linear.of(counted, delivered) + Linear.of(placed.shortage[:, product])
    rows = RowFamily(name, total, ">=", placed.requirement[:, product])
    builder.add_rows(np.full(len(counted), SYSTEM), [rows])
    scenario, snapshot = np.indices(total.shape).reshape(2, -1)
    table = {"kind": "reserve", "label": name, "snapshot": snapshot, "since": EVERY, "until": EVERY}
    has_scenarios = market.layout.window.has_scenarios
    return pd.DataFrame(table | {"scenario": scenario if has_scenarios else EVERY})
