"""The schemes side by side, in total or by group."""

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError, listing
from pypsa_chp.tolerances import AIC_EPSILON
from pypsa_chp.views.selection import weighted_mean

_UPLIFT = ("total_uplift", "lost_opportunity_cost", "network_shortfall", "make_whole")
# Parts of the lost opportunity cost and of the make-whole payment.
_PARTS = ("local_lost_opportunity_cost", "unavoidable_loss")
_PROFITS = ("revenue", "cost", "profit", "max_profit")
ACCOUNTS = (*_PROFITS, "lost_opportunity_cost", "make_whole", *_PARTS)  # money by participant
# The shares of the participants that need a side payment, and the payment for each.
_SHARES = {"share_with_uplift": "lost_opportunity_cost", "share_with_make_whole": "make_whole"}
SMALLEST_PAYMENT = 0.01  # in the network's currency


def summary(result: xr.Dataset) -> pd.DataFrame:
    """Return one row per scheme, with those totals that the result can give."""

    def totals(names: tuple[str, ...]) -> dict[str, xr.DataArray]:
        return {
            name: a.sum("participant", min_count=1) if "participant" in a.dims else a
            for name in names
            if (a := result.get(name)) is not None
        }

    columns = totals((*_UPLIFT, "dual_value"))
    if "load" in result:
        price, energy = result["marginal_price"], result["load"] * result["weighting"]
        dims = [str(dim) for dim in price.dims if dim != "scheme"]
        if "scenario" in dims:  # move the probability from the prices to the weights
            price, energy = price / result["probability"], energy * result["probability"]
        columns["mean_price"] = weighted_mean(price, energy, dims)
        columns["load_payment"] = _load_payment(result).sum("bus")
    if all(name in result for name in (*_UPLIFT, *_PARTS, "load", "cost", "revenue")):
        columns |= totals(_PARTS)
        columns["payment_with_make_whole"] = columns["load_payment"] + columns["make_whole"]
        columns["payment_with_uplift"] = columns["load_payment"] + columns["total_uplift"]
        columns |= {share: a.mean("participant") for share, a in _needs_payment(result).items()}
    arrays = {name: values.to_numpy() for name, values in columns.items()}
    return pd.DataFrame(arrays, result.indexes["scheme"])


def _load_payment(result: xr.Dataset) -> xr.DataArray:
    """Return what the loads pay for energy, by scheme and bus; with scenarios, the expectation."""
    paid = result["marginal_price"] * result["load"] * result["weighting"]
    return paid.sum([dim for dim in paid.dims if dim not in ("scheme", "bus")])


def _needs_payment(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Flag, for each of `_SHARES`, the participants whose side payment is more than negligible.

    The threshold grows with turnover, to cover the small loss that the rule `aic` leaves by design.
    """
    turnover = np.maximum(abs(result["cost"]), abs(result["revenue"]))
    negligible = SMALLEST_PAYMENT + 2 * AIC_EPSILON * turnover
    return {share: result[payment] > negligible for share, payment in _SHARES.items()}


def summary_by(result: xr.Dataset, by: str) -> pd.DataFrame:
    """Return one row per scheme and group. Groups of buses also have their loads' payment."""
    of_participants, of_buses = _groups(result, by)
    accounts = result[[name for name in ACCOUNTS if name in result]].reset_coords(drop=True)
    if "make_whole" in result:
        accounts = accounts.assign(_needs_payment(result))

    def grouped(values: xr.Dataset, dim: str, labels: pd.Index) -> pd.api.typing.DataFrameGroupBy:
        table = values.reset_coords(drop=True).to_dataframe(["scheme", dim])
        keys = [table.index.get_level_values(0), np.tile(labels, result.sizes["scheme"])]
        return table.groupby(keys, sort=False, dropna=False)

    groups = grouped(accounts, "participant", of_participants)
    table = groups.sum(min_count=1).assign(participants=groups.size())
    for share in _SHARES.keys() & set(table):
        table[share] /= table["participants"]
    if of_buses is not None and "load" in result:
        paid = grouped(_load_payment(result).to_dataset(name="load_payment"), "bus", of_buses).sum()
        table = table.reindex(paid.index.union(table.index, sort=False), fill_value=0).join(paid)
    return table.rename_axis(["scheme", by])


def _groups(result: xr.Dataset, by: str) -> tuple[pd.Index, pd.Index | None]:
    """Return each participant's group, and each bus's, or None if `by` does not group buses."""
    known = [name for name, a in result.coords.items() if a.dims in (("participant",), ("bus",))]
    if not isinstance(by, str) or by not in known:
        raise PricingError(
            f"by={by!r} is no coordinate of the participants or buses. Use {listing(known, 20)}, "
            "or add your own with result.assign_coords."
        )
    labels, buses = pd.Index(result[by].to_numpy()), result.indexes["bus"]
    if result[by].dims == ("participant",):
        return labels, buses if by == "participant_bus" else None
    return pd.Index(pd.Series(labels, buses).reindex(result["participant_bus"].to_numpy())), labels
