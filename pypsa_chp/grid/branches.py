"""Lines and transformers as arrays.

A *case* is one scenario in one snapshot, with the number `snapshot * n_scenarios + scenario`. A
*cell* is one branch in one case, with the flat position `case * n_branches + branch`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.grid.lodf import Lodf
from pypsa_chp.grid.ptdf import Ptdf
from pypsa_chp.grid.topology import find_bridges


def by_case(values: Array) -> Array:
    """Turn an array over (scenario, name, snapshot) into one over (case, name)."""
    scenarios, names, snapshots = values.shape
    return values.transpose(2, 0, 1).reshape(snapshots * scenarios, names)


def by_scenario(values: Array, n_scenarios: int) -> Array:
    """Turn an array over (case, name) into one over (scenario, snapshot, name)."""
    return values.reshape(len(values) // n_scenarios, n_scenarios, -1).swapaxes(0, 1)


@dataclass(frozen=True, eq=False)
class Topology:
    """One set of branches in service, with the outages that the grid must withstand in it."""

    n_buses: int
    ends: Array  # (branch, 2), of bus positions
    reactance: Array  # (branch,), radians per MW
    in_service: Array  # (branch,), a mask
    lost: Array  # (outage,): the position of the branch that is lost, ascending

    @cached_property
    def ptdf(self) -> Ptdf:
        return Ptdf(self.n_buses, self.ends, self.reactance, self.in_service)

    @cached_property
    def is_radial(self) -> Array:
        """(branch,): whether the branch lies in no loop."""
        return find_bridges(self.n_buses, self.ends, self.in_service & np.isfinite(self.reactance))

    @cached_property
    def lodf(self) -> Lodf:
        return Lodf(self.ptdf, self.lost)


@dataclass(frozen=True)
class Branches:
    """The data of all branches in all cases. The arrays after `topology` are (case, branch)."""

    topologies: Sequence[Topology]
    topology: Array  # (case,): the position in `topologies`
    phase: Array  # the fixed phase shift in radians; zero where the market chooses the shift
    rating: Array  # MW; zero for an extendable branch, whose limit is `usable` times its capacity
    usable: Array  # the share of an extendable branch's capacity that its flow may use
    emergency: Array  # MW after an outage; NaN where that is the normal limit
    overload_cost: Array  # per MW, with the case's weight; infinite where limits are hard

    def __len__(self) -> int:
        return self.rating.shape[1]

    @cached_property
    def is_soft(self) -> Array:
        """(case, branch): whether the limits may be exceeded, at the `overload_cost`."""
        return np.isfinite(self.overload_cost)

    @property
    def has_outages(self) -> bool:
        return any(len(topology.lost) for topology in self.topologies)

    def each_topology(self) -> Iterator[tuple[Topology, Array]]:
        """Yield the topologies in use, each with its cases."""
        for number in np.unique(self.topology):
            yield self.topologies[number], np.flatnonzero(self.topology == number)

    def during(self, cases: Array) -> Branches:
        """Return the branches in these cases only."""
        arrays = self.topology, self.phase, self.rating, self.usable, self.emergency
        return Branches(self.topologies, *(a[cases] for a in (*arrays, self.overload_cost)))

    def without_outages(self, cases: Array | slice = slice(None)) -> Branches:
        """Return the branches with no limit after an outage in these cases."""
        emergency = self.emergency.copy()
        emergency[cases] = np.inf
        return replace(self, emergency=emergency)
