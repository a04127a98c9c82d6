"""A network's attributes over the snapshots being priced, as plain arrays."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.network import private, versions


@dataclass(frozen=True)
class Window:
    """A network over the snapshots being priced, which are some or all of its own.

    Arrays run over (scenario, name, snapshot) unless noted. A network without scenarios counts as
    having one. A component is a kind, such as "Generator", and its names are its members.
    """

    n: pypsa.Network
    snapshots: pd.Index
    multi_period: bool = False  # whether the model spans investment periods
    original: pypsa.Network | None = None  # the user's network, where `n` is a copy of it
    boundaries: tuple[Any, ...] = ()  # the snapshots with which later windows of a rolled run begin

    def over(self, positions: Array | slice) -> Window:
        """Return the same network over the snapshots at these positions in `n.snapshots`."""
        return replace(self, snapshots=self.n.snapshots[positions])

    def rolled_every(self, step: int) -> Window:
        """Return the window as a rolled run, whose windows begin so many snapshots apart."""
        return replace(self, boundaries=tuple(self.snapshots[::step][1:]))

    @cached_property
    def whole(self) -> Window:
        """The same network over all its snapshots."""
        return self.over(slice(None))

    @property
    def users_network(self) -> pypsa.Network:
        return self.n if self.original is None else self.original

    def copy(self) -> Window:
        """Return the window on a working copy of the network, which may be changed freely."""
        return replace(self, n=private.working_copy(self.n), original=self.users_network)

    def detached(self) -> Window:
        """Return the window without its reference to the user's network, to send to a worker."""
        return replace(self, original=None)

    @cached_property
    def positions(self) -> Array:
        """The position of each of the window's snapshots in `n.snapshots`."""
        return self.n.snapshots.get_indexer(self.snapshots)

    @property
    def span(self) -> range:
        """The positions from the window's first snapshot to its last, gaps included."""
        return range(self.positions[0], self.positions[-1] + 1)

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
        """The weight of each scenario."""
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
        """Return the "objective", "generators" or "stores" weighting of each snapshot."""
        return self.n.snapshot_weightings[kind].to_numpy(dtype=float)[self.positions]

    def names(self, component: str) -> pd.Index:
        return self.n.c[component].static.index.unique("name")

    def present(self, components: Iterable[str]) -> list[str]:
        """Return those of the components of which the network has at least one."""
        return [component for component in components if len(self.names(component))]

    def shape(self, component: str) -> tuple[int, int, int]:
        """Return the numbers of scenarios, names and snapshots."""
        return len(self.probability), len(self.names(component)), len(self.snapshots)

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
        """Return an attribute by snapshot: its series, else its static value, else `default`.

        `positions` in `n.snapshots` select other snapshots than the window's.
        """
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

    def checked_series(self, component: str, attribute: str) -> Array:
        """Return `series`, or raise a `PricingError` if the attribute is not numeric."""
        try:
            return self.series(component, attribute)
        except (TypeError, ValueError) as error:
            raise PricingError(f"{component} {attribute} is not a number: {error}.") from error

    def frame(self, component: str, values: Array) -> pd.DataFrame:
        """Turn an array over (scenario, name, snapshot) into a table like PyPSA's series."""
        columns = values.reshape(-1, len(self.snapshots)).T
        return pd.DataFrame(columns.copy(), self.snapshots, self.index(component))

    def set_static(self, component: str, attribute: str, values: Array) -> None:
        self.n.c[component].static[attribute] = pd.Series(values.ravel(), self.index(component))

    def set_series(self, component: str, attribute: str, values: Array) -> None:
        """Replace a series by an array over all snapshots."""
        self.n.c[component].dynamic[attribute] = self.whole.frame(component, values)

    def active(self, component: str) -> Array:
        """Flag where each name is active and, with investment periods, within its lifetime."""
        shape = self.shape(component)
        active = np.broadcast_to(self.static(component, "active").astype(bool)[..., None], shape)
        if not isinstance(self.snapshots, pd.MultiIndex):
            return active
        mask = self.n.c[component].get_activity_mask().iloc[self.positions]
        return active & mask.reindex(columns=self.index(component)).to_numpy(bool).T.reshape(shape)

    def buses(self, component: str, port: str = "bus") -> Array:
        """Return, by name, the position of the bus at one port, or ABSENT if it is unused."""
        return self.names("Bus").get_indexer(self.static(component, port)[0])

    def ports(self, component: str) -> Array:
        """Return `buses` for all of a component's ports, over (name, port)."""
        columns = self.n.c[component].static.filter(regex=r"^bus\d*$")
        return np.stack([self.buses(component, port) for port in columns], axis=1)

    def flagged(self, component: str, attribute: str) -> Array:
        """Return, by name, whether the attribute is true or positive in any scenario."""
        if attribute not in self.n.c[component].static:
            return np.zeros(len(self.names(component)), dtype=bool)
        return np.any(self.static(component, attribute).astype(float) > 0, axis=0)

    @property
    def delayed_ports(self) -> list[tuple[str, str]]:
        """The ports of links and processes that have a delay, as pairs such as ("Link", "p1")."""
        return [
            (component, f"p{delay.removeprefix('delay') or 1}")
            for component in ("Link", "Process")
            for delay in self.n.c[component].static.filter(regex=r"^delay\d*$")
            if (self.flagged(component, delay) & self.flagged(component, "active")).any()
        ]

    def has_curve(self, component: str, attribute: str) -> Array:
        """Return, by name, whether the attribute is given as a piecewise curve."""
        frame = versions.curves(self.n.c[component]).get(attribute)
        if frame is None or frame.empty:
            return np.zeros(len(self.names(component)), dtype=bool)
        curves = frame.columns[frame.notna().any().to_numpy()].unique("name")
        return self.names(component).isin(curves)
