"""The schemes side by side, in total or by group."""

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.errors import PricingError, listing
from pypsa_chp.tolerances import AIC_EPSILON
from pypsa_chp.views.netting import Netting, check_netting, make_whole
from pypsa_chp.views.orders import book_totals
from pypsa_chp.views.selection import consumption, selected_dims, weighted_mean

_UPLIFT = ("total_uplift", "lost_opportunity_cost", "network_shortfall", "make_whole")
_OF_THE_SYSTEM = ("total_uplift", "network_shortfall", "dual_value")
# Parts of the lost opportunity cost and of the make-whole payment.
_PARTS = ("local_lost_opportunity_cost", "unavoidable_loss")
_PROFITS = ("revenue", "cost", "profit", "max_profit")
ACCOUNTS = (*_PROFITS, "lost_opportunity_cost", "make_whole", *_PARTS)  # money by participant
# The shares of the participants that need a side payment, and the payment for each.
_SHARES = {"share_with_uplift": "lost_opportunity_cost", "share_with_make_whole": "make_whole"}
SMALLEST_PAYMENT = 0.01  # in the network's currency


def accounts_of(result: xr.Dataset, netting: Netting = "horizon") -> xr.Dataset:
    """Return the result with its make-whole payments netted, and its totals true to a selection.

    A selection of buses keeps the participants at those buses. A total that covers more than is
    selected becomes NaN, unless the money by snapshot gives it anew.
    """
    netting, selected = check_netting(netting), selected_dims(result)
    unknown = [*_OF_THE_SYSTEM] if selected else []
    anew = {}
    if selected & {"snapshot", "scenario"}:
        unknown += ACCOUNTS
        if "scenario" not in selected and "snapshot_cost" in result:
            anew = {a: result[f"snapshot_{a}"].sum("snapshot") for a in ("revenue", "cost")}
            anew["profit"] = anew["revenue"] - anew["cost"]
    if "make_whole" in result and (anew or netting != "horizon"):
        anew["make_whole"] = make_whole(result, netting)
    result = result.assign({a: result[a] * np.nan for a in unknown if a in result} | anew)
    if "bus" in selected and "participant_bus" in result.coords:
        return result.isel(participant=result["participant_bus"].isin(result["bus"]).to_numpy())
    return result


def summary(result: xr.Dataset, netting: Netting = "horizon") -> pd.DataFrame:
    """Return one row per scheme, with those totals that the result can give."""
    of_book = book_totals(result)
    is_whole, result = not selected_dims(result), accounts_of(result, netting)

    def totals(names: tuple[str, ...]) -> dict[str, xr.DataArray]:
        return {
            name: a.sum("participant", min_count=1) if "participant" in a.dims else a
            for name in names
            if (a := result.get(name)) is not None
        }

    columns = totals((*_UPLIFT, "dual_value"))
    if "load" in result:
        price, energy = result["marginal_price"], consumption(result) * result["weighting"]
        dims = [str(dim) for dim in price.dims if dim != "scheme"]
        if "scenario" in dims:  # move the probability from the prices to the weights
            price, energy = price / result["probability"], energy * result["probability"]
        columns["mean_price"] = weighted_mean(price, energy, dims)
        columns["load_payment"] = _load_payment(result).sum("bus")
    if "reserve_price" in result and "reserve_dispatch" in result:
        columns["reserve_payment"] = _reserve_payment(result)
    if all(name in result for name in (*_UPLIFT, *_PARTS, "load", "cost", "revenue")):
        columns |= totals(_PARTS)
        # All consumers fund reserve and side payments together, so a selection has no share.
        paid = columns["load_payment"].where(is_whole) + columns.get("reserve_payment", 0.0)
        columns["payment_with_make_whole"] = paid + columns["make_whole"]
        columns["payment_with_uplift"] = paid + columns["total_uplift"]
        columns |= {share: a.mean("participant") for share, a in _needs_payment(result).items()}
    arrays = {name: values.to_numpy() for name, values in (columns | of_book).items()}
    return pd.DataFrame(arrays, result.indexes["scheme"])


def _load_payment(result: xr.Dataset) -> xr.DataArray:
    """Return what the loads pay for energy, by scheme and bus; with scenarios, the expectation."""
    paid = result["marginal_price"] * consumption(result) * result["weighting"]
    return paid.sum([dim for dim in paid.dims if dim not in ("scheme", "bus")])


def _reserve_payment(result: xr.Dataset) -> xr.DataArray:
    """Return what the participants receive for reserve, by scheme."""
    held = result["reserve_dispatch"].sum("participant")
    paid = result["reserve_price"] * held * result["weighting"]
    return paid.sum([dim for dim in paid.dims if dim != "scheme"])


def _needs_payment(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Flag, for each of `_SHARES`, the participants whose side payment is more than negligible.

    The threshold grows with turnover, to cover the small loss that the rule `aic` leaves by design.
    """
    turnover = np.maximum(abs(result["cost"]), abs(result["revenue"]))
    negligible = SMALLEST_PAYMENT + 2 * AIC_EPSILON * turnover
    is_known = {name: result[name].notnull().any("participant") for name in _SHARES.values()}
    return {
        share: (result[name] > negligible).where(is_known[name]) for share, name in _SHARES.items()
    }


def summary_by(result: xr.Dataset, by: str, netting: Netting = "horizon") -> pd.DataFrame:
    """Return one row per scheme and group. Groups of buses also have their loads' payment."""
    result = accounts_of(result, netting)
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
