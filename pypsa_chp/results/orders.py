"""The variables of an order book: its offers, and each order's acceptance and surplus."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import ABSENT, Array, pick
from pypsa_chp.market.market import Market
from pypsa_chp.network.data.orders import ACCEPTED, BLOCK, CONDITIONAL, Orders, read_orders
from pypsa_chp.results.variables import XarrayVars, as_text
from pypsa_chp.settlement import Settlement
from pypsa_chp.tolerances import NEGLIGIBLE_POWER


def book_variables(
    market: Market, x: Array | None, settlements: list[Settlement]
) -> tuple[XarrayVars, XarrayVars]:
    """Return the data and the coordinates of a market's book. Without a schedule `x` is None."""
    layout, window = market.layout, market.layout.window
    if window.has_scenarios:
        return {}, {}
    orders, output = read_orders(window), layout.variable_columns["Generator-p"][0]
    offers = np.flatnonzero(orders.quantity.any(axis=1))
    price, square = (
        window.series("Generator", a)[0] for a in ("marginal_cost", "marginal_cost_quadratic")
    )
    arrays = {
        "offer_quantity": orders.quantity,
        "offer_price": price,
        "offer_price_end": price + 2 * square * orders.quantity,
    }
    if x is not None:
        arrays["offer_dispatch"] = pick(x, output)
    data: XarrayVars = {k: (("snapshot", "offer"), a[offers].T + 0.0) for k, a in arrays.items()}
    coords: XarrayVars = {
        "offer": ("offer", as_text(window.names("Generator")[offers])),
        "offer_bus": ("offer", as_text(window.static("Generator", "bus")[0, offers])),
        "offer_order": ("offer", as_text([*orders.labels, ""])[orders.order[offers]]),
    }
    if x is None or not len(present := orders.present):
        return data, coords
    acceptance = _acceptance(market, orders, x)
    surplus = [_surplus(market, orders, x, acceptance, s.prices.duals) for s in settlements]
    data["acceptance"] = "order", acceptance[present] + 0.0
    data["order_surplus"] = ("scheme", "order"), np.array(surplus)[:, present] + 0.0
    owner = layout.participants["owner"].to_numpy()[orders.lead[present]]
    return data, coords | {
        "order": ("order", as_text(orders.labels[present])),
        "order_kind": ("order", as_text(np.where(orders.is_block, BLOCK, CONDITIONAL)[present])),
        "order_participant": ("order", as_text(layout.participants.index[owner])),
    }


def _acceptance(market: Market, orders: Orders, x: Array) -> Array:
    """Return by order a block's ratio, and for a conditional order 1 if it is accepted, else 0."""
    columns = market.layout.variable_columns
    taken = orders.total(np.abs(pick(x, columns["Generator-p"][0]))).sum(axis=1)
    offered = orders.total(np.abs(orders.quantity)).sum(axis=1)
    ratio = np.round(taken / np.where(offered > 0, offered, np.inf), 9)  # exact for a whole block
    is_accepted = pick(x, columns[ACCEPTED][0, orders.lead, orders.first]) > 0.5
    # The binary of an order that trades nothing and pays nothing could have either value.
    is_accepted &= (taken > NEGLIGIBLE_POWER) | (orders.fixed_cost != 0)
    return is_accepted * np.where(orders.is_block, np.minimum(ratio, 1.0), 1.0)


def _surplus(market: Market, orders: Orders, x: Array, acceptance: Array, duals: Array) -> Array:
    """Return each order's surplus. A rejected one is taken in full, or at its best dispatch."""
    output = market.layout.variable_columns["Generator-p"][0]
    margin = pick(-market.system_program.reduced_cost(duals), output)
    square, quantity = pick(market.program.quadratic, output), orders.quantity
    wanted = np.divide(margin, 2 * square, np.copysign(np.inf, margin), where=square > 0)
    ends = np.sort([orders.min_ratio * quantity, quantity], axis=0)
    if_accepted = np.where(
        pick(orders.is_block, orders.order)[:, None], quantity, wanted.clip(*ends)
    )
    is_rejected = (orders.order != ABSENT) & (pick(acceptance, orders.order) == 0)
    dispatch = np.where(is_rejected[:, None], if_accepted, pick(x, output))
    return orders.total((margin - square * dispatch) * dispatch).sum(axis=1) - orders.fixed_cost
