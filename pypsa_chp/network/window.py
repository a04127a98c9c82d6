"""A network's attributes over the snapshots being priced, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.network import private


@dataclass(frozen=True)
class Window:
    """Arrays run over (scenario, name, snapshot); a network without scenarios counts as one."""

    n: pypsa.Network
    snapshots: pd.Index
    multi_period: bool
    original: pypsa.Network | None = None  # the user's network, where `n` is a copy of it
    boundaries: tuple[Any, ...] = ()  # the snapshots with which later windows of a rolled run begin

    def over(self, positions: Array | slice) -> Window:
        """Return the same network over the snapshots at these positions of all."""
        return replace(self, snapshots=self.n.snapshots[positions])

    def rolled_every(self, step: int) -> Window:
        """Return the window as a rolled run, whose windows begin so many snapshots apart."""
        return replace(self, boundaries=tuple(self.snapshots[::step][1:]))

    @cached_property
    def whole(self) -> Window:
        return self.over(slice(None))

    @property
    def users_network(self) -> pypsa.Network:
        return self.n if self.original is None else self.original

    def copy(self) -> Window:
        """Return the window on a copy of the network, which is ours to change."""
        return replace(self, n=private.working_copy(self.n), original=self.users_network)

    def detached(self) -> Window:
        """Return the window without its tie to the user's network, to be sent to a worker."""
        return replace(self, original=None)

    @cached_property
    def positions(self) -> Array:
        return self.n.snapshots.get_indexer(self.snapshots)

    @property
    def all_snapshots(self) -> pd.Index:
        return self.n.snapshots

    @property
    def has_scenarios(self) -> bool:
        return self.n.has_scenarios

    @property
    def scenarios(self) -> pd.Index:
        return self.n.scenarios

    @cached_property
    def probability(self) -> Array:
        if not self.n.has_scenarios:
            return np.ones(1)
        return self.n.scenario_weightings["weight"].to_numpy(dtype=float)

    @cached_property
    def weighting(self) -> Array:
        """The objective weight of each snapshot, by which PyPSA divides duals to get prices."""
        weight = self.hours("objective")
        if self.multi_period:
            periods = self.snapshots.get_level_values("period")
            weight = weight * self.n.investment_period_weightings["objective"][periods].to_numpy()
        return weight

    def hours(self, kind: str) -> Array:
        """Return one column of the snapshot weightings."""
        return self.n.snapshot_weightings[kind].to_numpy(dtype=float)[self.positions]

    def names(self, component: str) -> pd.Index:
        return self.n.c[component].static.index.unique("name")

    def index(self, component: str) -> pd.Index:
        """Return the labels of (scenario, name), in the order of the arrays."""
        if not self.n.has_scenarios:
            return self.names(component)
        return pd.MultiIndex.from_product(
            [self.n.scenarios, self.names(component)], names=["scenario", "name"]
        )

    def static(self, component: str, attribute: str) -> Array:
        """Return an attribute over (scenario, name)."""
        column = self.n.c[component].static[attribute]
        if self.n.has_scenarios and len(column):
            column = column.reindex(self.index(component))
        return column.to_numpy().reshape(len(self.probability), -1)

    def series(
        self,
        component: str,
        attribute: str,
        positions: Array | None = None,
        default: float = np.nan,
    ) -> Array:
        """Return an attribute by snapshot: its series, else its static value, else `default`."""
        c = self.n.c[component]
        positions = self.positions if positions is None else positions
        index = self.index(component)
        values = np.full((len(index), len(positions)), default)
        if attribute in c.static:
            values[:] = self.static(component, attribute).reshape(-1, 1)
        frame = c.dynamic.get(attribute)
        if frame is not None and not frame.empty:
            if not frame.index.equals(self.n.snapshots):
                frame = frame.reindex(self.n.snapshots)
            column = frame.columns.get_indexer(index)
            values[column >= 0] = frame.iloc[positions].to_numpy(dtype=float).T[column[column >= 0]]
        return values.reshape(len(self.probability), len(self.names(component)), len(positions))

    def frame(self, component: str, values: Array) -> pd.DataFrame:
        """Lay an array out as one of PyPSA's series."""
        columns = values.reshape(-1, len(self.snapshots)).T
        return pd.DataFrame(columns.copy(), self.snapshots, self.index(component))

    def set_static(self, component: str, attribute: str, values: Array) -> None:
        self.n.c[component].static[attribute] = pd.Series(values.ravel(), self.index(component))

    def set_series(self, component: str, attribute: str, values: Array) -> None:
        """Replace a series by an array over all snapshots."""
        self.n.c[component].dynamic[attribute] = self.whole.frame(component, values)

    def active(self, component: str) -> Array:
        shape = (len(self.probability), len(self.names(component)), len(self.positions))
        active = np.broadcast_to(self.static(component, "active").astype(bool)[..., None], shape)
        if not isinstance(self.snapshots, pd.MultiIndex):
            return active
        mask = self.n.c[component].get_activity_mask().iloc[self.positions]
        return active & mask.reindex(columns=self.index(component)).to_numpy(bool).T.reshape(shape)

    def ports(self, component: str) -> Array:
        """Return the bus positions over (name, port); -1 where a port is not used."""
        columns = self.n.c[component].static.filter(regex=r"^bus\d*$")
        buses = self.names("Bus")
        return np.stack([buses.get_indexer(self.static(component, a)[0]) for a in columns], axis=1)

    def flagged(self, component: str, attribute: str) -> Array:
        """Return, by name, whether the attribute is true or positive in any scenario."""
        if attribute not in self.n.c[component].static:
            return np.zeros(len(self.names(component)), dtype=bool)
        return np.any(self.static(component, attribute).astype(float) > 0, axis=0)

    @property
    def delayed_ports(self) -> list[tuple[str, str]]:
        """The component and the flow series of each port at which something arrives late."""
        return [
            (component, f"p{delay.removeprefix('delay') or 1}")
            for component in ("Link", "Process")
            for delay in self.n.c[component].static.filter(regex=r"^delay\d*$")
            if (self.flagged(component, delay) & self.flagged(component, "active")).any()
        ]

    def has_curve(self, component: str, attribute: str) -> Array:
        frame = self.n.c[component].piecewise.get(attribute)
        if frame is None or frame.empty:
            return np.zeros(len(self.names(component)), dtype=bool)
        curves = frame.columns[frame.notna().any().to_numpy()].unique("name")
        return self.names(component).isin(curves)
