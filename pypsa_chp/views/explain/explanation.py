"""Explain one price: its parts, and the participants and limits that set it."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from html import escape
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError, listing
from pypsa_chp.results.margins.parts import PARTS
from pypsa_chp.results.margins.table import has_margins, stored_margins
from pypsa_chp.tolerances import BINDING_PRICE, NEGLIGIBLE_PRICE
from pypsa_chp.views.explain.congestion import split_congestion
from pypsa_chp.views.explain.derivation import ALL_PARTS, derive, equation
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
    parts
        One row per scheme, which adds up to its price: a marginal participant's ``offer``,
        ``no_load``, ``start_up``, ``capital``, ``reserve``, ``constraints``, ``ramps``,
        ``storage``, ``other_snapshots`` and ``other_buses``, then the ``congestion`` from its bus
        to this one, and what is ``unexplained``.
    terms
        The same by scheme and term: its ``part``, the participant or limit that it is ``of``, its
        ``formula`` and its ``amount``.
    marginal
        One row per scheme and marginal participant at any bus: the ``price`` at its ``bus``, and
        the parts of that. It spans the snapshots ``first`` to ``last``, counted from this one.
    """

    snapshot: Hashable
    bus: Hashable
    prices: pd.DataFrame
    units: pd.DataFrame
    branches: pd.DataFrame
    limits: pd.DataFrame = field(default_factory=pd.DataFrame)
    parts: pd.DataFrame = field(default_factory=pd.DataFrame)
    terms: pd.DataFrame = field(default_factory=pd.DataFrame)
    marginal: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _derivations(self) -> dict[str, pd.DataFrame]:
        """Return the sections on the offers, without the terms and the parts that are zero."""
        if self.terms.empty:
            return {"Offers in this result (price the network again to see them)": self.terms}
        sections = {}
        for scheme, terms in self.terms.groupby("scheme", sort=False):
            title = f"{scheme}: {equation(self.prices['marginal_price'][scheme], terms)}"
            is_shown = (terms["amount"].abs() > NEGLIGIBLE_PRICE) | (terms["part"] == "offer")
            sections[title] = terms[is_shown | (len(terms) == 1)].set_index(["part", "of"])
        unused = [part for part in PARTS[1:] if not self.marginal[part].round(3).any()]
        return sections | {"Marginal participants": self.marginal.drop(columns=unused)}

    def _sections(self) -> dict[str, pd.DataFrame]:
        parts = self.snapshot if isinstance(self.snapshot, tuple) else [self.snapshot]
        return {
            f"Price at {self.bus}, snapshot {' / '.join(map(str, parts))}": self.prices,
            **self._derivations(),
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
    """Split a price into energy and congestion, and derive it from an offer."""
    when, where = position(result, "snapshot", snapshot), position(result, "bus", bus)
    if scenario is None and "scenario" in result.dims:
        names = listing(result.indexes["scenario"])
        raise PricingError(f"The result has scenarios. Pass scenario= with one of {names}.")
    case = in_scenario(result, scenario).isel(snapshot=when)
    price = case["marginal_price"].isel(bus=where)
    if case["weighting"] == 0:
        raise PricingError(f"Snapshot {snapshot!r} has no price, because its weighting is zero.")
    if price.isnull().all():
        raise PricingError(f"Bus {bus!r} has no price, because nothing is attached to it.")
    area = case.isel(bus=(case["area"] == case["area"][where]).to_numpy())
    energy = weighted_mean(area["marginal_price"], area["load"], ["bus"])
    parts = {"marginal_price": price, "energy": energy, "congestion": price - energy}
    prices = pd.DataFrame({name: part.to_series() for name, part in parts.items()})
    units, branches = _marginal_units(case), _binding_branches(case)
    limits = split_congestion(case, str(price["bus"].item()), _shares(area), prices["congestion"])
    if scenario is not None:
        probability = result["probability"][position(result, "scenario", scenario)]
        case = case.assign_coords(probability=float(probability))
    derived = _derived(case, str(price["bus"].item()), prices["marginal_price"])
    return Explanation(snapshot_index(result)[when], bus, prices, units, branches, limits, *derived)


def _derived(case: xr.Dataset, bus: str, prices: pd.Series) -> tuple[pd.DataFrame, ...]:
    """Return an `Explanation`'s `parts`, `terms` and `marginal`, for these prices by scheme."""
    parts = pd.DataFrame(0.0, prices.index, ALL_PARTS).assign(unexplained=prices)
    if not has_margins(case) or bus not in case.indexes["margin_bus"]:
        return parts, pd.DataFrame(), pd.DataFrame()
    terms, marginal = {}, {}
    for scheme in prices.index:
        margins = stored_margins(case, scheme)
        terms[scheme] = pd.DataFrame(derive(case, scheme, bus, margins))
        totals = terms[scheme].groupby("part")["amount"].sum(min_count=1)
        parts.loc[scheme, totals.index] = totals
        shown = ["bus", "price", *PARTS, "first", "last"]
        marginal[scheme] = margins.set_index("participant")[shown]
    return parts, pd.concat(terms, names=["scheme", "term"]), pd.concat(marginal, names=["scheme"])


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
    return table[(table > BINDING_PRICE).any(axis=1)]
