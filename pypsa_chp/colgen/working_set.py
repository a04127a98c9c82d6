"""The grid's limits that the master has met so far, and those that are its rows at present."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array


class WorkingSet:
    """The lazy limits of the master. One that stays slack is dropped, until it is violated again.

    `keys` only grows, so that a limit keeps its position among the duals.
    """

    def __init__(self, keys: Array) -> None:
        self.keys = keys
        self._age = np.zeros(len(keys), dtype=np.int64)  # solves since it last bound
        self._is_active = np.zeros(len(keys), dtype=bool)
        self._may_drop = True

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def active(self) -> Array:
        """The positions of the limits that are rows of the master, in the order of their keys."""
        index = np.flatnonzero(self._is_active)
        return index[np.argsort(self.keys[index])]

    def add(self, keys: Array) -> None:
        """Make these limits rows of the master, whether they are new or were dropped."""
        new = np.setdiff1d(keys, self.keys)
        self.keys = np.append(self.keys, new)
        wanted = np.isin(self.keys, keys)
        self._age = np.where(wanted, 0, np.pad(self._age, (0, len(new))))
        self._is_active = np.pad(self._is_active, (0, len(new))) | wanted

    def refresh(self, has_price: Array, max_age: float) -> None:
        """Activate the limits in this mask, and drop others that were slack for over `max_age`."""
        if self._may_drop:
            self._is_active = (self._is_active & (self._age <= max_age)) | has_price

    def record(self, is_tight: Array) -> None:
        """Note which of the `active` limits bind in the master's solution."""
        active = self.active
        self._age[active] = np.where(is_tight, 0, self._age[active] + 1)

    def activate_all(self) -> bool:
        """Make every limit a row for good. Return whether any was not one."""
        had_dropped, self._may_drop = not self._is_active.all(), False
        self._is_active[:] = True
        return had_dropped
