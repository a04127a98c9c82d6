"""The participants that can hold reserve, whatever their component."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import listing
from pypsa_chp.market.layout import Layout
from pypsa_chp.market.participants import find_participants
from pypsa_chp.market.reserves.product import Reserve, refusal
from pypsa_chp.network.components import ELECTRIC, PROVIDERS
from pypsa_chp.network.model.ownership import first_owner


def named_owners(layout: Layout, reserve: Reserve, field: str, names: Any) -> Array:
    """Find participants by "Link/name", or by a plain name, which is a generator's if it can be."""
    table = layout.participants
    is_order = ~table.index[table["owner"]].str.startswith(PROVIDERS)
    owners = np.flatnonzero(table["component"].isin(PROVIDERS) & ~is_order)
    names = [names] if isinstance(names, str) else list(names)
    context = f"Reserve '{reserve.name}': in {field}, "
    found = find_participants(table.index[owners], names, context, prefer="Generator")
    if unknown := [name for name, at in zip(names, found, strict=True) if at == ABSENT]:
        problem = f"{field} names what is not a generator, link or storage unit: {listing(unknown)}"
        raise refusal(reserve, problem)
    return owners[found]


def eligible_owners(layout: Layout, reserve: Reserve) -> Array:
    """Return the owners that may provide a product: by default, the committable generators."""
    if reserve.providers is None:
        window = layout.window
        produces = window.static("Generator", "sign")[0].astype(float) > 0
        owners = np.flatnonzero(window.flagged("Generator", "committable") & produces)
    elif isinstance(reserve.providers, str) or pd.api.types.is_list_like(reserve.providers):
        owners = named_owners(layout, reserve, "providers", reserve.providers)
    else:
        raise refusal(reserve, f"providers must be a list of names, not {reserve.providers!r}")
    if not len(owners) and reserve.shortage_cost is None:
        raise refusal(reserve, "it has no providers; name some generators in `providers`")
    return owners


def by_unit(values: Array) -> Array:
    """Merge the leading axes (scenario, provider) into the one axis unit, as `hull/` has it."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


@dataclass(frozen=True)
class Providers:
    """The providers of any product, with their attributes laid out across the components.

    Arrays run over (scenario, provider, snapshot), except `component` and the flags by provider.
    """

    layout: Layout
    owner: Array  # (provider,), rising

    @property
    def unit_owner(self) -> Array:
        """The owner of each unit, in the order of `by_unit`."""
        return np.tile(self.owner, self.shape[0])

    @cached_property
    def component(self) -> Array:
        return self.layout.participants["component"].to_numpy()[self.owner]

    @property
    def shape(self) -> tuple[int, int, int]:
        window = self.layout.window
        return len(window.probability), len(self.owner), len(window.snapshots)

    def names(self, chosen: Array) -> str:
        """List some providers for a message."""
        return listing(self.layout.name(owner) for owner in self.owner[chosen])

    def _positions(self, component: str) -> Array:
        """Return the positions of one component's providers among its names."""
        first = first_owner(self.layout.participants, component)
        return self.owner[self.component == component] - first

    def spread(self, component: str, values: Array, missing: float) -> Array:
        """Lay out an array over one component's names, with `missing` for the other providers."""
        laid_out = np.full(self.shape, missing)
        laid_out[:, self.component == component] = values[:, self._positions(component)]
        return laid_out

    def series(self, attribute: str, default: float = np.nan) -> Array:
        """Return an attribute's values, with `default` for a component that lacks it."""
        values = np.full(self.shape, default)
        for component in np.unique(self.component):
            series = self.layout.window.series(component, attribute, default=default)
            values[:, self.component == component] = series[:, self._positions(component)]
        return values

    def flagged(self, attribute: str) -> Array:
        """Flag the providers whose attribute is ever true or positive."""
        return np.any(self.series(attribute, 0.0) > 0, axis=(0, 2))

    def columns(self, attribute: str) -> Array:
        """Return the columns of one of PyPSA's variables, or `ABSENT`."""
        return self.layout.by_participant(attribute)[:, self.owner]

    @cached_property
    def is_active(self) -> Array:
        return (self.columns("p") >= 0) | (self.columns("p_dispatch") >= 0)

    @cached_property
    def is_modular(self) -> Array:
        """Flag the providers whose status counts modules."""
        return self.flagged("committable") & self.flagged("p_nom_mod")

    @cached_property
    def size(self) -> Array:
        """MW of nominal power, or of a module; NaN where the market chooses it."""
        fixed = np.where(self.flagged("p_nom_extendable")[:, None], np.nan, self.series("p_nom"))
        return np.where(self.is_modular[:, None], self.series("p_nom_mod"), fixed)

    @cached_property
    def delivery(self) -> Array:
        """MW that the grid gains for each MW more of `p`; NaN where that is not defined.

        A link delivers at bus1, unless it draws on an electric bus to feed another kind.
        """
        delivery = np.where(self.series("sign", 1.0) == 1, 1.0, np.nan)
        if (is_link := self.component == "Link").any():
            window = self.layout.window
            is_electric = np.isin(window.static("Bus", "carrier")[0], ELECTRIC)
            source, sink = (
                is_electric[window.names("Bus").get_indexer(window.static("Link", port)[0])]
                for port in ("bus0", "bus1")
            )
            efficiency = window.series("Link", "efficiency")
            is_plain = ~(window.has_curve("Link", "efficiency") | window.flagged("Link", "delay"))
            efficiency = np.where(is_plain[:, None] & (efficiency > 0), efficiency, np.nan)
            of_links = np.where((source & ~sink)[:, None], -1.0, efficiency)
            delivery[:, is_link] = of_links[:, self._positions("Link")]
        return delivery
