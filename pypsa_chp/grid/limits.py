"""The limits on flows, each known by one number, and their prices.

A limit holds one branch's flow in one case, in one direction, under one *condition*: the position
of the branch that is lost, or one of the two below. Keys rise with the case.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pypsa_chp.arrays import Array

INTACT = -1  # the normal rating of a branch that may be overloaded
BOUND = -2  # the bounds of the flow's column, which are hard


@dataclass(frozen=True)
class Limits:
    """Some limits, spelt out. `direction` is 1 from `bus0` to `bus1`, and -1 the other way."""

    case: Array
    branch: Array
    condition: Array
    direction: Array

    @classmethod
    def of(cls, keys: Array, n_branches: int) -> Limits:
        rest, is_backward = np.divmod(keys, 2)
        cell, condition = np.divmod(rest, n_branches - BOUND)
        case, branch = np.divmod(cell, max(n_branches, 1))
        return cls(case, branch, condition + BOUND, 1 - 2 * is_backward)

    def keys(self, n_branches: int) -> Array:
        cell = np.asarray(self.case, dtype=np.int64) * n_branches + self.branch
        return (cell * (n_branches - BOUND) + self.condition - BOUND) * 2 + (self.direction < 0)

    @property
    def cell(self) -> tuple[Array, Array]:
        return self.case, self.branch


def keys_per_case(n_branches: int) -> int:
    return n_branches * (n_branches - BOUND) * 2


def no_keys() -> Array:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class LimitPrices:
    """Limits and their duals, which are zero or negative. Any other limit has no price."""

    keys: Array = field(default_factory=no_keys)
    duals: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def joined(cls, parts: Iterable[LimitPrices]) -> LimitPrices:
        parts = [cls(), *parts]
        keys, duals = zip(*((part.keys, part.duals) for part in parts), strict=True)
        return cls(np.concatenate(keys), np.concatenate(duals))

    def take(self, chosen: Array) -> LimitPrices:
        return LimitPrices(self.keys[chosen], self.duals[chosen])

    def between(self, first: int, stop: int) -> LimitPrices:
        return self.take((self.keys >= first) & (self.keys < stop))

    def shifted(self, by: int | Array) -> LimitPrices:
        return LimitPrices(self.keys + by, self.duals)
