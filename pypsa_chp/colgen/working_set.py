"""The grid's limits that the master has met, and those of them that it holds at present."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array


class WorkingSet:
    """`keys` only grows, so that a limit keeps its place among the duals."""

    def __init__(self, keys: Array) -> None:
        self.keys = keys
        self._idle = np.zeros(len(keys), dtype=np.int64)  # solves since it last bound
        self._is_held = np.zeros(len(keys), dtype=bool)
        self._forgets = True

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def held(self) -> Array:
        """The places of the limits that are rows of the master, in the order of their keys."""
        places = np.flatnonzero(self._is_held)
        return places[np.argsort(self.keys[places])]

    def add(self, keys: Array) -> None:
        new = np.setdiff1d(keys, self.keys)
        self.keys = np.append(self.keys, new)
        wanted = np.isin(self.keys, keys)
        self._idle = np.where(wanted, 0, np.pad(self._idle, (0, len(new))))
        self._is_held = np.pad(self._is_held, (0, len(new))) | wanted

    def refresh(self, priced: Array, patience: float) -> None:
        """Hold the limits in this mask, and let go of the others that have long been slack."""
        if self._forgets:
            self._is_held = (self._is_held & (self._idle <= patience)) | priced

    def record(self, places: Array, is_tight: Array) -> None:
        self._idle[places] = np.where(is_tight, 0, self._idle[places] + 1)

    def hold_all(self) -> bool:
        """Hold every limit from now on. Return whether any was absent."""
        was_short, self._forgets = not self._is_held.all(), False
        self._is_held[:] = True
        return was_short
