"""The stages of one run, in order: market, schedule, prices, settlement."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

import numpy as np
import xarray as xr

from pypsa_chp.commitment.diagnosis import diagnosing
from pypsa_chp.errors import PricingError, warn
from pypsa_chp.market.build import build_market
from pypsa_chp.market.prices import duals_from_prices
from pypsa_chp.network.model.formulation import Formulation, formulate
from pypsa_chp.network.window import Window
from pypsa_chp.options import Options
from pypsa_chp.problem import Case, Prices
from pypsa_chp.progress import quiet_libraries, stage
from pypsa_chp.results.dataset import build_dataset
from pypsa_chp.schemes import RULES
from pypsa_chp.schemes.chp_qualified import named_participants
from pypsa_chp.settlement import settle_schemes
from pypsa_chp.solvers.backends.highs import own_thread_pool
from pypsa_chp.tolerances import CONSISTENCY, TIGHT


@contextmanager
def pricing() -> Iterator[None]:
    """Surround one call, so that it leaves no trace in the libraries' logs or thread pools."""
    with quiet_libraries(), own_thread_pool():
        yield


def open_case(window: Window, options: Options, *, validate: bool) -> tuple[Case, Formulation]:
    """Build the market of a window whose state is prepared."""
    with stage("model", options.progress):
        formulation = formulate(window, options.design, validate=validate)
        case = case_of(
            formulation,
            options,
            lambda thermal: formulate(window, options.design, thermal=thermal, validate=False),
        )
    return case, formulation


def case_of(
    formulation: Formulation, options: Options, again: Callable[[bool], Formulation]
) -> Case:
    """Return the case of a model, which `again` builds anew."""
    market = build_market(formulation, options.reserves)
    if options.qualified is not None:
        named_participants(market, options.qualified)
    committed = {}
    if options.committed_prices is not None:
        duals = duals_from_prices(
            market, options.committed_prices, "committed_prices", complete=False
        )
        if not np.isnan(duals).all():
            committed = dict.fromkeys((*options.schemes, "chp"), duals)
    return Case(market, options, again, committed)


@contextmanager
def keeping_hull_prices(case: Case) -> Iterator[None]:
    """Put the hull prices on an error or a Ctrl-C that comes after them, as its `result`."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if not isinstance(error, PricingError) and hasattr(error, "result"):
            raise  # the attribute is someone else's
        vars(error).pop("result", None)
        in_haste = isinstance(error, KeyboardInterrupt)
        with suppress(Exception):  # the first failure is the one to report
            if case.options.schedule and (alone := case.without_schedule(in_haste=in_haste)):
                vars(error)["result"] = settle_all(alone, price_schemes(alone))
                error.add_note("The hull prices are in the attribute `result` of this exception.")
        raise


def price_schemes(case: Case) -> dict[str, Prices]:
    prices = {}
    with diagnosing(case.market):
        if case.options.schedule is not None:
            case.schedule  # noqa: B018 (its errors should come before any time is spent on prices)
        for scheme in case.options.schemes:
            known = case.found.setdefault(scheme, None)
            with stage(f"{scheme} prices", case.options.progress), case.timed(scheme):
                prices[scheme] = case.found[scheme] = known or RULES[scheme](case)
    return prices


def settle_all(case: Case, prices: Mapping[str, Prices]) -> xr.Dataset:
    options = case.options
    with diagnosing(case.market):
        schedule = None if options.schedule is None else case.schedule
        with stage("settlement", options.progress):
            settled = settle_schemes(case.oracles, prices, schedule)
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
