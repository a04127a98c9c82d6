"""The stages of one run, in order: market, schedule, prices, settlement, write-back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.clearing.diagnosis import diagnosing
from pypsa_chp.clearing.schedule import Schedule
from pypsa_chp.errors import PricingError, warn
from pypsa_chp.market.build import build_market
from pypsa_chp.market.outputs import as_solved
from pypsa_chp.market.prices import as_frame, duals_from_prices
from pypsa_chp.network import writeback
from pypsa_chp.network.checks import check_inputs, select_snapshots, warn_of_traps
from pypsa_chp.network.formulation import formulate
from pypsa_chp.network.solution import has_solution
from pypsa_chp.options import Options
from pypsa_chp.progress import quiet_libraries, stage
from pypsa_chp.results.dataset import build_dataset
from pypsa_chp.schemes import RULES
from pypsa_chp.schemes.case import Case, Prices
from pypsa_chp.schemes.qualified import named_participants
from pypsa_chp.settlement import settle
from pypsa_chp.solvers.highs import own_thread_pool
from pypsa_chp.tolerances import CONSISTENCY, TIGHT

if TYPE_CHECKING:
    import pypsa


@contextmanager
def pricing() -> Iterator[None]:
    """Surround one call, so that it leaves no trace in the libraries' logs or thread pools."""
    with quiet_libraries(), own_thread_pool():
        yield


def open_case(n: pypsa.Network, snapshots: Any, options: Options, *, vet: bool = True) -> Case:
    """Check the inputs and build the market. Without `vet`, they are known to be sound."""
    window = options.design.window(n, select_snapshots(n, snapshots))
    if vet:
        check_inputs(window)
        warn_of_traps(window)
    with stage("model", options.progress):
        market = build_market(formulate(window, options.design, vet=vet), options.reserves)
    if options.qualified is not None:
        named_participants(market, options.qualified)
    committed = {}
    if options.committed_prices is not None:
        duals = duals_from_prices(
            market, options.committed_prices, "committed_prices", complete=False
        )
        if not np.isnan(duals).all():
            committed = dict.fromkeys(options.schemes, duals)
    return Case(market, options, committed)


def price_schemes(case: Case) -> dict[str, Prices]:
    prices = {}
    with diagnosing(case.market):
        if case.options.schedule is not None:
            case.schedule  # noqa: B018 (its errors should come before any time is spent on prices)
        for scheme in case.options.schemes:
            with stage(f"{scheme} prices", case.options.progress):
                prices[scheme] = RULES[scheme](case)
    return prices


def settle_all(case: Case, prices: Mapping[str, Prices]) -> xr.Dataset:
    options = case.options
    with diagnosing(case.market):
        schedule = None if options.schedule is None else case.schedule
        with stage("settlement", options.progress):
            settled = {k: settle(case.oracles, k, found, schedule) for k, found in prices.items()}
    result = build_dataset(case.market, schedule, settled, options.as_json())
    upper, lower = float(result["hull_upper_bound"]), getattr(settled.get("chp"), "dual_value", 0.0)
    if lower - upper > CONSISTENCY * max(abs(upper), 1.0):
        raise PricingError(
            f"The hull's bounds cross ({lower:.10g} > {upper:.10g}), so the prices are not proven. "
            f"{case.market.program.magnitudes()}"
        )
    gap = float(result["certificate_gap"])
    if gap > max(options.tolerance, TIGHT):
        hull = prices["chp"].hull
        warn(
            f"The search for hull prices stopped {hull.ending if hull else ''}, with a "
            f"certificate gap of {gap:.2g}, above tolerance={options.tolerance:g}. These are the "
            "best prices found, not the exact ones."
        )
    return result


def write_back(case: Case, prices: Mapping[str, Prices], result: xr.Dataset) -> None:
    """Set the prices on the network, and the schedule if it was solved here."""
    market, update = case.market, writeback.Update()
    window, rows = market.layout.window, market.layout.rows
    if case.options.schedule is not None and case.schedule.solved:
        if _would_break_stored_run(case):
            warn(
                "The network keeps its stored dispatch, which reaches beyond these snapshots. The "
                "prices settle a newly solved schedule, which is in result.dispatch; pass "
                "schedule='stored' to settle the stored one."
            )
        else:
            solved = as_solved(market, case.schedule.x, case.schedule.cost)
            writeback.add_schedule(update, window, solved)
    lmp_duals = pd.Series(dtype=float)
    if "lmp" in prices:
        whole = ((rows["kind"] == "constraint") & (rows["snapshot"] < 0)).to_numpy()
        lmp_duals = pd.Series(prices["lmp"].duals[whole], rows["label"][whole])
    frames = {scheme: as_frame(result["marginal_price"].sel(scheme=scheme)) for scheme in prices}
    writeback.add_prices(update, window, frames, lmp_duals)
    update.apply(window)


def _would_break_stored_run(case: Case) -> bool:
    """Tell whether the window is a feasible part of a longer stored solution."""
    window = case.market.layout.window
    if len(window.snapshots) == len(window.all_snapshots) or case.options.schedule == "solve":
        return False
    return has_solution(window) and isinstance(case.stored, Schedule)
