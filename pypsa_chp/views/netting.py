"""Make-whole payments, with losses netted over a shorter time than the horizon.

A participant is paid, for each netting period, what it loses in that period. A profit in one period
does not offset a loss in another, so shorter periods never pay less.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.arguments import whole
from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.views.selection import selected_dims, snapshot_index

Netting = str | int

_WORDS = {
    "horizon": "the horizon",
    "day": "each calendar day",
    "cycle": "each cycle from a start to the next",
}


def check_netting(netting: Any) -> Netting:
    """Return "horizon", "day", "cycle" or a number of snapshots, and refuse anything else."""
    netting = whole(netting)
    if isinstance(netting, Integral) and not isinstance(netting, bool) and int(netting) >= 1:
        return int(netting)
    if not isinstance(netting, str) or netting not in _WORDS:
        raise PricingError(
            "netting must be 'horizon', 'day', 'cycle' or a whole number of snapshots of at least "
            f"1, not {netting!r}."
        )
    return netting


def describe(netting: Netting) -> str:
    """Say over what time losses are netted."""
    netting = check_netting(netting)
    blocks = "each snapshot" if netting == 1 else f"every {netting} snapshots"
    return f"netted over {_WORDS.get(str(netting), blocks)}"


def make_whole(result: xr.Dataset, netting: Netting = "horizon") -> xr.DataArray:
    """Return the make-whole payments over (scheme, participant), in the network's currency.

    With scenarios it is the expected profit of each period that is netted, as over the horizon.
    """
    netting, selected = check_netting(netting), selected_dims(result)
    if "make_whole" not in result:
        raise PricingError("The result has no schedule, and so no make-whole payments.")
    if netting == "horizon" and not selected & {"snapshot", "scenario"}:
        return result["make_whole"]
    if "snapshot_cost" not in result or "snapshot_revenue" not in result:
        raise PricingError(
            f"Losses cannot be {describe(netting)}: the result has no snapshot_cost and "
            "snapshot_revenue, as those of earlier releases do not. Price the network again."
        )
    if "scenario" in selected:
        raise PricingError(
            "Make-whole payments are expected values over all scenarios, so they cannot be given "
            "for a selection. The result's scenario_profit has each scenario's part."
        )
    profit, period = _profit_and_period(result, netting)
    # Number each pair of a participant and a netting period, and add up its profit.
    n_periods, n_participants = int(period.max()) + 1, profit.shape[-1]
    pair = np.broadcast_to(period + n_periods * np.arange(n_participants), profit.shape[1:]).ravel()
    netted = np.array([np.bincount(pair, a.ravel(), n_participants * n_periods) for a in profit])
    losses = np.maximum(-netted, 0.0).reshape(len(profit), n_participants, n_periods)
    payments = result["make_whole"].transpose("scheme", "participant")
    return payments.copy(data=losses.sum(axis=2) + 0.0).assign_attrs(netting=netting)


def _profit_and_period(result: xr.Dataset, netting: Netting) -> tuple[Array, Array]:
    """Return the profit over (scheme, ..., snapshot, participant), and each entry's period.

    The periods are numbered from 0, in an array that broadcasts to the profit of one scheme.
    """
    last = ("snapshot", "participant")
    profit, time = result["snapshot_revenue"] - result["snapshot_cost"], result.sizes["snapshot"]
    if netting == "cycle":
        # The commitment differs between scenarios. Cycles with the same start count as one.
        profit = result.get("scenario_profit", profit)
        is_on = result["status"].transpose(..., *last).to_numpy() > 0.5
        starts = np.diff(is_on.astype(int), axis=-2, prepend=0) > 0
        period = np.maximum.accumulate(starts * np.arange(time)[:, None], axis=-2)
    elif netting == "day":
        period = calendar_days(snapshot_index(result))[:, None]
    else:
        period = np.arange(time)[:, None] // (
            time if netting == "horizon" else min(int(netting), time)
        )
    if "is_step" in result.coords:  # the steps that such a participant holds are unrelated
        period = np.where(result["is_step"].to_numpy(), np.arange(time)[:, None], period)
    return profit.transpose("scheme", ..., *last).to_numpy(), period


def calendar_days(snapshots: pd.Index) -> Array:
    """Number the calendar days, in the snapshots' own time zone and by investment period."""
    days = (
        snapshots.get_level_values(-1).astype(str).str.extract(r"^(\d{4}-\d\d-\d\d)", expand=False)
    )
    if days.isna().any():
        raise PricingError(
            f"netting='day' needs snapshots that are dates, not {snapshots[days.isna()][0]!r}. "
            "Give the number of snapshots in a day instead, such as netting=24."
        )
    if snapshots.nlevels > 1:
        days = snapshots.get_level_values(0).astype(str) + " " + days
    return pd.factorize(days)[0]
