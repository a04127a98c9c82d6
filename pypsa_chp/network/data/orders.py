"""The orders of an order book, as columns of the generators.

Every offer is a generator: its quantity is `p_nom` times `p_max_pu` to sell, or times `p_min_pu` to
buy. The columns below join generators to orders. Their texts begin with a word, such as "block/7",
so that no file format takes a label for a number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array, joined_groups, pick, rows_of
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.network.window import Window

ORDER = "book_order"  # STEP, or BLOCK or CONDITIONAL followed by "/" and the order's label
PARENT = "book_parent"  # of a block: its parent's ORDER
GROUP = "book_group"  # of a block: "group/" and the label of its exclusive group
MIN_RATIO = "book_min_ratio"  # may be a series in a conditional order
FIXED_COST = "book_fixed_cost"  # of the whole order, repeated on each of its generators

# A generator that is a STEP holds one plain step in each snapshot, and these are unrelated.
STEP, BLOCK, CONDITIONAL = "step", "block", "conditional"
# The model's variables, on the order's `lead` generator and in its `first` snapshot.
ACCEPTED, RATIO = "Generator-order_accepted", "Generator-order_ratio"


@dataclass(frozen=True)
class Orders:
    """A network's blocks and conditional orders, and its plain steps, over a window."""

    # By generator.
    order: Array  # the position of its order, or ABSENT
    is_step: Array
    quantity: Array  # (generator, snapshot): the MW on offer, negative to buy; 0 outside the book
    min_ratio: Array  # (generator, snapshot)
    # By order.
    labels: pd.Index
    lead: Array  # the first of its generators by name
    is_block: Array
    parent: Array  # an order, or ABSENT
    group: Array  # a position in `groups`, or ABSENT
    fixed_cost: Array
    groups: pd.Index

    def __len__(self) -> int:
        return len(self.labels)

    def total(self, values: Array) -> Array:
        """Add up an array that begins with the axis generator, to one by order."""
        members = np.flatnonzero(self.order != ABSENT)
        totals = np.zeros((len(self), *values.shape[1:]))
        np.add.at(totals, self.order[members], values[members])
        return totals

    @cached_property
    def is_offered(self) -> Array:
        """Flag, over (order, snapshot), where an order has a quantity."""
        return self.total(np.abs(self.quantity)) > 0

    @cached_property
    def present(self) -> Array:
        """The orders that have a quantity in the window."""
        return np.flatnonzero(self.is_offered.any(axis=1))

    @cached_property
    def first(self) -> Array:
        """Each order's first snapshot in the window."""
        return self.is_offered.argmax(axis=1)

    @cached_property
    def participant(self) -> Array:
        """Number the orders so that those which parents or groups join have the same number."""
        count, ones = len(self), np.ones(len(self))
        group = np.where(self.group == ABSENT, ABSENT, count + self.group)
        links = [(np.arange(count), ones), (self.parent, ones), (group, ones)]
        return joined_groups(sp.csr_array(rows_of(links, count + len(self.groups))))[0]

    def participants(self) -> tuple[Array, dict[int, str]]:
        """Return for each generator the one that stands for its participant, and their labels.

        A label is "Group/" and an exclusive group, "Family/" and the first ancestor of linked
        blocks, or "Order/" and an order that stands alone.
        """
        owner, labels = np.arange(len(self.order)), {}
        for number in np.unique(self.participant):
            members = np.flatnonzero(self.participant == number)
            root = members[np.argmax(self.parent[members] == ABSENT)]
            label = f"{'Family' if len(members) > 1 else 'Order'}/{self.labels[root]}"
            if len(members) > 1 and (group := self.group[members].max()) != ABSENT:
                label = f"Group/{self.groups[group]}"
            owner[np.isin(self.order, members)] = self.lead[root]
            labels[int(self.lead[root])] = label
        return owner, labels


def has_book(window: Window) -> bool:
    """Tell whether the network was made from an order book."""
    return ORDER in window.n.c["Generator"].static


def _texts(window: Window, column: str, kinds: str) -> pd.Series:
    """Return a column's labels by generator position: NaN unless one of the `kinds` precedes it."""
    if column not in window.n.c["Generator"].static:
        return pd.Series(np.nan, range(len(window.names("Generator"))), dtype=object)
    texts = pd.Series([str(a) for a in window.static("Generator", column)[0]], dtype=object)
    return texts.str.extract(rf"(?s)^(?:{kinds})/(.*)", expand=False)


def read_orders(window: Window) -> Orders:
    """Read the book of a network that `has_book`."""
    names, kinds = window.names("Generator"), window.static("Generator", ORDER)[0].astype(str)
    order, labels = pd.factorize(_texts(window, ORDER, f"{BLOCK}|{CONDITIONAL}"), sort=True)
    by_name = np.argsort(names.to_numpy(dtype=str))
    by_name = by_name[order[by_name] != ABSENT]
    lead = by_name[np.unique(order[by_name], return_index=True)[1]]

    parents = _texts(window, PARENT, BLOCK)[lead]
    parent = labels.get_indexer(parents)
    if (is_orphan := (parent == ABSENT) & parents.notna().to_numpy()).any():
        raise PricingError(
            f"The parent of the block {listing(map(repr, labels[is_orphan]))} is no longer on the "
            f"network. Set its generators inactive instead, or clear the child's {PARENT}."
        )
    group, groups = pd.factorize(_texts(window, GROUP, "group")[lead], sort=True)
    share = sum(window.series("Generator", f"p_{end}_pu")[0] for end in ("min", "max"))
    is_used = ((order != ABSENT) | (kinds == STEP))[:, None] & window.active("Generator")[0]
    size = window.static("Generator", "p_nom")[0].astype(float)[:, None]
    return Orders(
        order=order,
        is_step=kinds == STEP,
        quantity=np.where(is_used, size, 0.0) * np.where(is_used, share, 0.0),
        min_ratio=np.nan_to_num(window.checked_series("Generator", MIN_RATIO)[0]),
        labels=labels,
        lead=lead,
        is_block=np.char.startswith(kinds[lead], BLOCK),
        parent=parent,
        group=group,
        fixed_cost=np.nan_to_num(window.checked_series("Generator", FIXED_COST)[0, lead, 0]),
        groups=groups,
    )


def check_orders(window: Window) -> None:
    """Refuse a book that has been edited into something else, or that the window cuts through."""
    if not has_book(window) or not len(orders := read_orders(window.whole)):
        return
    if window.has_scenarios or window.snapshots.nlevels > 1:
        raise PricingError("Blocks and conditional orders can have neither scenarios nor periods.")
    low, high = (window.series("Generator", f"p_{end}_pu")[0] for end in ("min", "max"))
    ratio, is_member = orders.min_ratio, orders.order != ABSENT
    is_in_block = pick(orders.is_block, orders.order) > 0
    cost = np.nan_to_num(window.series("Generator", FIXED_COST)[0, :, 0])
    lead = pick(orders.lead, orders.order, 0)
    faults = {
        "is committable": window.flagged("Generator", "committable"),
        "is extendable": window.flagged("Generator", "p_nom_extendable"),
        "needs p_min_pu=0 to sell, or p_max_pu=0 to buy": ((low != 0) & (high != 0)).any(axis=1),
        f"needs a {MIN_RATIO} from 0 to 1": ((ratio < 0) | (ratio > 1)).any(axis=1),
        f"needs one {MIN_RATIO} for its whole block": (
            is_in_block & (ratio != ratio[lead, :1]).any(axis=1)
        ),
        f"needs the same {FIXED_COST} as the rest of its order": cost != cost[lead],
    }
    for text, flags in faults.items():
        if len(names := window.names("Generator")[flags & is_member]):
            raise PricingError(f"Generator {listing(map(repr, names))} of an order {text}.")
    is_inside = np.isin(np.arange(len(window.all_snapshots)), window.positions)
    _refuse_split(orders, 1 * is_inside, "reaches beyond the snapshots that are priced")


def check_rolled_orders(run: Window, step: int) -> None:
    """Refuse an order that is not final in one window, where windows begin `step` apart."""
    if has_book(run):
        window = np.arange(len(run.snapshots)) // step
        cause = f"reaches from one window into the next, which begin {step} snapshots apart"
        _refuse_split(read_orders(run), window, cause)


def _refuse_split(orders: Orders, part: Array, cause: str) -> None:
    """Refuse an order, family or group with quantities in several parts, numbered by snapshot."""
    order, snapshot = np.nonzero(orders.is_offered)
    parts = pd.Series(part[snapshot]).groupby(orders.participant[order]).transform("nunique")
    if len(labels := orders.labels[np.unique(order[parts > 1])]):
        raise PricingError(
            f"The order {listing(map(repr, labels))}, or its family or group, {cause}. It is "
            "accepted or rejected as a whole, so its snapshots must be cleared together."
        )
