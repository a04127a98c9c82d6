"""Add the variables and rows of blocks and conditional orders to a linopy model.

With `q` for a quantity, `p` for its dispatch and `u` for the binary that accepts an order:

    block               p = q * ratio,    min_ratio * u <= ratio <= u,    ratio <= the parent's
    conditional order   min_ratio * |q| * u <= |p| <= |q| * u,    and `u` costs the fixed cost
    exclusive group     the sum of u is at most 1

Every variable and row has a snapshot, so none is a coupling constraint of a rolled run.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import linopy
import numpy as np
import pypsa
import xarray as xr
from linopy.constants import TERM_DIM

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.network import versions
from pypsa_chp.network.data.orders import ACCEPTED, RATIO, Orders, has_book, read_orders
from pypsa_chp.network.window import Window

Terms = Sequence[tuple[Array | float, Array]]  # coefficients and linopy's labels, each by row


def order_rules(n: pypsa.Network, snapshots: Any = None) -> None:
    """Add the orders to `n.model`, as an `extra_functionality` of `n.optimize`.

    This package's own models have them in any case.
    """
    add_orders(Window(n, versions.modelled_snapshots(n)))


def add_orders(window: Window) -> None:
    """Add the window's orders to `n.model`, unless it has them."""
    m = window.n.model
    if not has_book(window) or ACCEPTED in m.variables:
        return
    if not len((orders := read_orders(window)).present):
        return
    rows = _OrderModel(window, orders)
    least = orders.min_ratio[orders.lead, 0]
    accepted = rows.add_variable(ACCEPTED, orders.present, binary=True)
    blocks = orders.present[orders.is_block[orders.present]]
    divisible = blocks[least[blocks] < 1]
    ratio = accepted.copy()  # that of a fill-or-kill block is its binary
    ratio[divisible] = rows.add_variable(RATIO, divisible, lower=0.0, upper=1.0)[divisible]
    rows.by_order("most", divisible, [(1.0, ratio), (-1.0, accepted)], "<=")
    rows.by_order("least", divisible, [(1.0, ratio), (-least, accepted)], ">=")
    # A parent without any quantity has no variable, which rejects its children.
    children = blocks[orders.parent[blocks] != ABSENT]
    rows.by_order("parent", children, [(1.0, ratio), (-1.0, ratio[orders.parent])], "<=")
    _add_groups(rows, blocks[orders.group[blocks] != ABSENT], accepted)
    _add_quantities(rows, accepted, ratio)
    if len(paid := orders.present[orders.fixed_cost[orders.present] != 0]):
        terms = {"coeffs": (TERM_DIM, orders.fixed_cost[paid]), "vars": (TERM_DIM, accepted[paid])}
        m.objective = m.objective.expression + linopy.LinearExpression(xr.Dataset(terms), m)


def _add_groups(rows: _OrderModel, members: Array, accepted: Array) -> None:
    """Add a row for each exclusive group, in the place of its first member."""
    if not len(members):
        return
    group = rows.orders.group
    heads = members[np.unique(group[members], return_index=True)[1]]
    table = np.full((np.bincount(group[members]).max(), len(accepted)), ABSENT)
    for head in heads:
        own = accepted[members[group[members] == group[head]]]
        table[: len(own), head] = own
    rows.by_order("group", heads, [(1.0, labels) for labels in table], "<=", 1.0)


def _add_quantities(rows: _OrderModel, accepted: Array, ratio: Array) -> None:
    """Tie the dispatch of each quantity to its order's variables."""
    orders, labels = rows.orders, rows.window.n.model["Generator-p"].labels
    generator, snapshot = np.nonzero((orders.quantity != 0) & (orders.order != ABSENT)[:, None])
    position = labels.indexes["name"].get_indexer(rows.window.names("Generator"))
    output = labels.transpose("name", "snapshot").to_numpy()[position[generator], snapshot]
    order, quantity = orders.order[generator], orders.quantity[generator, snapshot]
    size, side, in_block = np.abs(quantity), np.sign(quantity), orders.is_block[order]
    least = orders.min_ratio[generator, snapshot] * size
    families: list[tuple[str, Array, Terms, str]] = [
        ("profile", in_block, [(1.0, output), (-quantity, ratio[order])], "="),
        ("upper", ~in_block, [(side, output), (-size, accepted[order])], "<="),
        ("lower", ~in_block & (least > 0), [(side, output), (-least, accepted[order])], ">="),
    ]
    for name, chosen, terms, sign in families:
        rows.add(name, (generator, snapshot), np.flatnonzero(chosen), terms, sign)


@dataclass(frozen=True)
class _OrderModel:
    """Adds sparse variables and rows to a linopy model, over the dimensions name and snapshot."""

    window: Window
    orders: Orders

    def _mask(self, generator: Array, snapshot: Array) -> tuple[xr.DataArray, tuple[Array, Array]]:
        """Return a mask of these cells over their generators alone, and their places in it."""
        used, place = np.unique(generator, return_inverse=True)
        labels = self.window.n.model["Generator-p"].labels.transpose("name", "snapshot")
        like = labels.sel(name=self.window.names("Generator")[used])
        flags = np.zeros(like.shape, dtype=bool)
        flags[place, snapshot] = True
        return xr.DataArray(flags, like.coords), (place, snapshot)

    def add_variable(self, name: str, chosen: Array, **kind: Any) -> Array:
        """Add a variable for these orders. Return its labels by order, ABSENT for the others."""
        labels = np.full(len(self.orders), ABSENT)
        if len(chosen):
            mask, places = self._mask(self.orders.lead[chosen], self.orders.first[chosen])
            coords = [mask.indexes[dim] for dim in ("snapshot", "name")]
            added = self.window.n.model.add_variables(coords=coords, name=name, mask=mask.T, **kind)
            labels[chosen] = added.labels.transpose("name", "snapshot").to_numpy()[places]
        return labels

    def by_order(self, name: str, chosen: Array, terms: Terms, sign: str, rhs: float = 0.0) -> None:
        """Add a row for each of these orders, from terms that run over all orders."""
        self.add(name, (self.orders.lead, self.orders.first), chosen, terms, sign, rhs)

    def add(
        self,
        name: str,
        cells: tuple[Array, Array],
        chosen: Array,
        terms: Terms,
        sign: str,
        rhs: float = 0.0,
    ) -> None:
        """Add the `chosen` ones of some rows. `cells` has each row's generator and snapshot."""
        if not len(chosen):
            return
        mask, places = self._mask(cells[0][chosen], cells[1][chosen])
        shape, m = (*mask.shape, len(terms)), self.window.n.model
        coefficients, variables = np.zeros(shape), np.full(shape, ABSENT)
        for k, (factor, labels) in enumerate(terms):
            coefficients[(*places, k)] = np.broadcast_to(factor, labels.shape)[chosen]
            variables[(*places, k)] = labels[chosen]
        dims = (*mask.dims, TERM_DIM)
        data = xr.Dataset({"coeffs": (dims, coefficients), "vars": (dims, variables)}, mask.coords)
        m.add_constraints(
            linopy.LinearExpression(data, m), sign, rhs, f"Generator-order-{name}", mask=mask
        )
