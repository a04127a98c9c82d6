"""Flow limits, the integer keys that identify them, and their prices.

A limit bounds one branch's flow in one case and one direction, under one *condition*: the outage of
the branch at that position, or `INTACT`, or `BOUND`. Its key packs these four into one integer, so
a set of limits is an array that one solve can hand to the next. Keys rise with the case, and each
case takes `keys_per_case` of them.

Negative keys stand for *side rows*: rows of the program with flows in them, other than the nodal
balances, such as a user's interface limit. The PTDF formulation adds these lazily too.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pypsa_chp.arrays import ABSENT, Array

INTACT = -1  # no outage: the normal rating of a branch that may be overloaded
BOUND = -2  # no outage: the bounds of the flow's column, which are hard
DIRECTIONS = (1, -1)  # from `bus0` to `bus1`, and back


@dataclass(frozen=True)
class Limits:
    """Limits with their keys unpacked. Each field is (limit,), or broadcasts to that."""

    case: Array
    branch: Array
    condition: Array
    direction: Array

    @classmethod
    def of(cls, keys: Array, n_branches: int) -> Limits:
        """Unpack keys, none of which may be negative."""
        rest, is_backward = np.divmod(keys, 2)
        cell, condition = np.divmod(rest, n_branches - BOUND)
        case, branch = np.divmod(cell, max(n_branches, 1))
        return cls(case, branch, condition + BOUND, 1 - 2 * is_backward)

    def keys(self, n_branches: int) -> Array:
        """Pack the limits into keys. Conditions are counted from `BOUND`, which is the lowest."""
        cell = np.asarray(self.case, dtype=np.int64) * n_branches + self.branch
        return (cell * (n_branches - BOUND) + self.condition - BOUND) * 2 + (self.direction < 0)

    @property
    def cell(self) -> tuple[Array, Array]:
        """The limits' index into an array over (case, branch)."""
        return self.case, self.branch


def keys_per_case(n_branches: int) -> int:
    """Return by how much a limit's key grows from one case to the next."""
    return n_branches * (n_branches - BOUND) * 2


def no_keys() -> Array:
    return np.zeros(0, dtype=np.int64)


def keys_of_side_rows(rows: Array) -> Array:
    return -1 - rows


def side_rows_of(keys: Array) -> Array:
    """Return the program's row that each key stands for, or `ABSENT` for a branch's limit."""
    return np.maximum(-1 - keys, ABSENT)


@dataclass(frozen=True)
class LimitPrices:
    """Limits and their duals, both (limit,). A limit that is not listed has a dual of zero.

    The dual of a branch's limit is zero or negative: the change in cost per MW more of that limit.
    """

    keys: Array = field(default_factory=no_keys)
    duals: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def joined(cls, parts: Iterable[LimitPrices]) -> LimitPrices:
        """Concatenate the parts, of which there may be none."""
        keys, duals = zip(*((part.keys, part.duals) for part in (cls(), *parts)), strict=True)
        return cls(np.concatenate(keys), np.concatenate(duals))

    def take(self, chosen: Array) -> LimitPrices:
        return LimitPrices(self.keys[chosen], self.duals[chosen])

    def between(self, first: int, stop: int) -> LimitPrices:
        """Keep the limits with `first <= key < stop`."""
        return self.take((self.keys >= first) & (self.keys < stop))

    def shifted(self, by: int | Array) -> LimitPrices:
        """Add to the keys. A multiple of `keys_per_case` moves the limits to other cases."""
        return LimitPrices(self.keys + by, self.duals)
