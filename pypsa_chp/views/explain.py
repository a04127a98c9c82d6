"""Why one price is what it is."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError
from pypsa_chp.views.congestion import BINDING, split_congestion
from pypsa_chp.views.selection import fractional, mean_price, one_scenario, position, snapshot_index


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The parts of the price at one bus in one snapshot, and what sets it.

    Attributes
    ----------
    snapshot, bus
        Whose price this is.
    prices
        One row per scheme: ``marginal_price``, and its parts ``energy`` and ``congestion``.
    units
        The participants that are marginal in the schedule or in the hull solution, or
        fractionally committed in the latter.
    branches
        The price of each branch whose limit binds, with one column per scheme.
    limits
        One row per scheme and binding limit: its ``branch``, the ``outage`` after which it binds
        (empty for the intact grid) and its ``price``. ``shift_factor`` is the flow that presses on
        the limit if one MW goes from this bus to the area's load, and ``congestion``, minus their
        product, is the limit's part of the price. A row "other" holds what no limit explains,
        such as losses.
    """

    snapshot: Hashable
    bus: Hashable
    prices: pd.DataFrame
    units: pd.DataFrame
    branches: pd.DataFrame
    limits: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _sections(self) -> dict[str, pd.DataFrame]:
        parts = self.snapshot if isinstance(self.snapshot, tuple) else [self.snapshot]
        return {
            f"Price at {self.bus}, snapshot {' / '.join(map(str, parts))}": self.prices,
            "Marginal or fractional units": self.units,
            "Branches at their limit": self.branches,
            "Congestion by limit": self.limits,
        }

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{title}: none" if table.empty else f"{title}\n{table.round(3).to_string()}"
            for title, table in self._sections().items()
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<p><b>{escape(title)}</b></p>" + ("none" if table.empty else table.round(3).to_html())
            for title, table in self._sections().items()
        )


def explain(result: xr.Dataset, snapshot: Any, bus: Any, scenario: Hashable | None) -> Explanation:
    """Split a price into its area's mean and the rest, and list what is at the margin."""
    when, where = position(result, "snapshot", snapshot), position(result, "bus", bus)
    now = one_scenario(result, scenario).isel(snapshot=when)
    price = now["marginal_price"].isel(bus=where)
    if price.isnull().all():
        raise PricingError(f"Bus {bus!r} has no price, because nothing is attached to it.")
    area = now.isel(bus=(now["area"] == now["area"][where]).to_numpy())
    energy = mean_price(area["marginal_price"], area["load"], ["bus"])
    parts = {"marginal_price": price, "energy": energy, "congestion": price - energy}
    return Explanation(
        snapshot=snapshot_index(result)[when],
        bus=bus,
        prices=pd.DataFrame({name: part.to_series() for name, part in parts.items()}),
        units=_units(now),
        branches=_branches(now),
        limits=split_congestion(
            now, str(price["bus"].item()), _shares(area), parts["congestion"].to_series()
        ),
    )


def _shares(area: xr.Dataset) -> pd.Series:
    """Return each bus's weight in the energy price."""
    has_price = area["marginal_price"].notnull().any("scheme")
    load = area["load"].clip(min=0) * has_price
    weights = (load if load.sum() > 0 else 1.0 * has_price).to_series()
    return weights / weights.sum()


def _units(now: xr.Dataset) -> pd.DataFrame:
    reasons = {name: now[name] for name in ("is_marginal", "hull_is_marginal") if name in now}
    if "hull_status" in now:
        reasons["is_fractional"] = fractional(now["hull_status"])
    facts = ("participant_bus", "dispatch", "status", "hull_dispatch", "hull_status")
    columns = {name: now[name] for name in facts if name in now} | reasons
    table = pd.DataFrame({name: values.to_series() for name, values in columns.items()})
    return table[table[list(reasons)].any(axis=1)].rename(columns={"participant_bus": "bus"})


def _branches(now: xr.Dataset) -> pd.DataFrame:
    if "branch_price" not in now:
        return pd.DataFrame(index=pd.Index([], name="branch"), columns=now.indexes["scheme"])
    table = pd.DataFrame(now["branch_price"].transpose("branch", "scheme").to_pandas())
    return table[(table > BINDING).any(axis=1)]
