"""Explain one price: its energy and congestion parts, and the units and limits that set it."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError, listing
from pypsa_chp.views.congestion import BINDING, split_congestion
from pypsa_chp.views.selection import in_scenario, position, snapshot_index, weighted_mean

# A status this close to a whole number is solver noise, not a fractional commitment.
_INTEGRAL = 1e-5


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """The parts of the price at one bus in one snapshot, and what sets it.

    Attributes
    ----------
    snapshot, bus
        The time and the place of the price.
    prices
        One row per scheme: ``marginal_price``, and its parts ``energy`` and ``congestion``.
    units
        The participants that are marginal in the schedule or in the hull solution, or
        fractionally committed in the latter.
    branches
        The price of each branch whose limit binds, with one column per scheme.
    limits
        One row per scheme and binding limit: its ``branch``, the ``outage`` after which it binds
        (empty for the intact grid) and its ``price``. ``shift_factor`` is the PTDF: the flow in
        the binding direction if one MW goes from this bus to the area's load. ``congestion`` is
        the limit's part of the price, ``-price * shift_factor``. A row "other" holds what no limit
        explains, such as losses.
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
    """Split a price into energy, the load-weighted mean price of its area, and congestion."""
    when, where = position(result, "snapshot", snapshot), position(result, "bus", bus)
    if scenario is None and "scenario" in result.dims:
        names = listing(result.indexes["scenario"])
        raise PricingError(f"The result has scenarios. Pass scenario= with one of {names}.")
    case = in_scenario(result, scenario).isel(snapshot=when)
    price = case["marginal_price"].isel(bus=where)
    if price.isnull().all():
        raise PricingError(f"Bus {bus!r} has no price, because nothing is attached to it.")
    area = case.isel(bus=(case["area"] == case["area"][where]).to_numpy())
    energy = weighted_mean(area["marginal_price"], area["load"], ["bus"])
    parts = {"marginal_price": price, "energy": energy, "congestion": price - energy}
    prices = pd.DataFrame({name: part.to_series() for name, part in parts.items()})
    units, branches = _marginal_units(case), _binding_branches(case)
    limits = split_congestion(case, str(price["bus"].item()), _shares(area), prices["congestion"])
    return Explanation(snapshot_index(result)[when], bus, prices, units, branches, limits)


def _shares(area: xr.Dataset) -> pd.Series:
    """Return each bus's weight in the energy price: its share of the load, or an equal share."""
    has_price = area["marginal_price"].notnull().any("scheme")
    load = area["load"].clip(min=0) * has_price
    weights = (load if load.sum() > 0 else 1.0 * has_price).to_series()
    return weights / weights.sum()


def _marginal_units(case: xr.Dataset) -> pd.DataFrame:
    """List the participants that are marginal or fractionally committed in one case."""
    reasons = {name: case[name] for name in ("is_marginal", "hull_is_marginal") if name in case}
    if (status := case.get("hull_status")) is not None:
        reasons["is_fractional"] = abs(status - status.round()) > _INTEGRAL
    facts = ("participant_bus", "dispatch", "status", "hull_dispatch", "hull_status")
    columns = {name: case[name] for name in facts if name in case} | reasons
    table = pd.DataFrame({name: values.to_series() for name, values in columns.items()})
    return table[table[list(reasons)].any(axis=1)].rename(columns={"participant_bus": "bus"})


def _binding_branches(case: xr.Dataset) -> pd.DataFrame:
    """Return the prices, by branch and scheme, of the branches that bind under any scheme."""
    if "branch_price" not in case:
        return pd.DataFrame(index=pd.Index([], name="branch"), columns=case.indexes["scheme"])
    table = pd.DataFrame(case["branch_price"].transpose("branch", "scheme").to_pandas())
    return table[(table > BINDING).any(axis=1)]
