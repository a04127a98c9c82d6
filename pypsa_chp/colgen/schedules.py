"""The master's columns for the owners that use the general oracle: whole schedules."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.oracles.milp import MilpOracle, respond_all
from pypsa_chp.oracles.response import Oracles


class Schedules:
    """The schedules found so far. Each owner's shares in them add up to one."""

    def __init__(self, oracles: Oracles) -> None:
        self._oracles = oracles.milp
        self._n_columns = oracles.market.program.n_columns
        self._known: set[tuple[int, bytes]] = set()
        self._entries: list[tuple[Array, Array]] = []
        self.owner: list[int] = []
        self.cost: list[float] = []
        self.basic, self.weight = np.zeros(0, dtype=bool), np.zeros(0)

    def probe(self, cost: Array) -> tuple[float, int]:
        """Collect the best responses. Return their total value, and how many are new."""
        value, known = 0.0, len(self.cost)
        for index, best in enumerate(respond_all(self._oracles, cost)):
            oracle = self._oracles[index]
            value += -np.inf if best.x is None else best.objective
            if best.x is None and index not in self.owner:
                best = oracle.search(np.zeros(len(cost)))
            if best.x is not None:
                self._add(index, oracle, best.x)
        return value, len(self.cost) - known

    def _add(self, index: int, oracle: MilpOracle, x: Array) -> None:
        tag = index, (np.round(x, 9) + 0.0).tobytes()
        if tag not in self._known:
            self._known.add(tag)
            self._entries.append((oracle.columns[x != 0], x[x != 0]))
            self.owner.append(index)
            self.cost.append(oracle.program.value(x))
            self.basic, self.weight = np.append(self.basic, False), np.append(self.weight, 0.0)

    def points(self) -> sp.csc_array:
        shape = self._n_columns, len(self.cost)
        if not self.cost:
            return sp.csc_array(shape)
        columns, values = zip(*self._entries, strict=True)
        ends = np.cumsum([0, *map(len, columns)])
        return sp.csc_array((np.concatenate(values), np.concatenate(columns), ends), shape=shape)

    def convexity(self) -> sp.csr_array:
        count = len(self.cost)
        places = np.array(self.owner, dtype=np.int64), np.arange(count)
        return sp.csr_array((np.ones(count), places), shape=(len(self._oracles), count))
