"""`price` and `evaluate`, which compose the stages of `pipeline`, and `add_hull`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, Literal, ParamSpec

import pandas as pd
import xarray as xr

from pypsa_chp import pipeline
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.errors import PricingError
from pypsa_chp.market.prices import snapshot_index
from pypsa_chp.market.reserves.product import Reserve
from pypsa_chp.network.model.add_hull import add_hull_rows
from pypsa_chp.options import Options, refuse
from pypsa_chp.oracles.probe import check_pypsa
from pypsa_chp.problem import Problem
from pypsa_chp.request import Request
from pypsa_chp.schemes.given import GIVEN, given_prices
from pypsa_chp.schemes.rule import Prices

if TYPE_CHECKING:
    import pypsa

P = ParamSpec("P")

_FOR_PRICING_ONLY = (
    *("schemes", "method", "ramp_window"),
    *("qualified", "committed_prices", "ranges", "ties"),
)


def _naming_misspelt_keywords(function: Callable[P, xr.Dataset]) -> Callable[P, xr.Dataset]:
    """Refuse an unknown keyword with a `PricingError` that suggests the right one."""
    known = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> xr.Dataset:
        if unknown := [name for name in keywords if name not in known]:
            raise refuse("option", unknown[0], known)
        return function(*arguments, **keywords)

    return checked


@_naming_misspelt_keywords
def price(
    n: pypsa.Network,
    snapshots: Sequence[Any] | pd.Index | None = None,
    *,
    schemes: Sequence[str] = ("lmp", "chp"),
    method: Literal["exact", "primal"] = "exact",
    ramp_window: int = 3,
    schedule: Literal["auto", "solve", "stored"] | None = "auto",
    clearing: Literal["least_cost", "european"] = "least_cost",
    mip_gap: float | None = None,
    schedule_effort: float = 1.0,
    schedule_time_limit: float | None = 300,
    tolerance: float = 1e-7,
    time_limit: float | None = None,
    ranges: bool | Sequence[tuple[Any, str]] | None = None,
    ties: Literal["any", "even"] = "any",
    reserves: Reserve | Sequence[Reserve] | None = None,
    contingencies: bool | Sequence[Any] | pd.Index | None = None,
    qualified: Sequence[str] | None = None,
    committed_prices: pd.DataFrame | xr.DataArray | None = None,
    extra_functionality: Callable[..., Any] | None = None,
    multi_investment_periods: bool | None = None,
    transmission_losses: bool | int | Mapping[str, Any] | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    solver_name: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    assign: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compute convex hull prices beside LMPs, and settle every participant under each.

    Parameters
    ----------
    n : pypsa.Network
        The network. Its inputs never change, and after an error nothing on it has.
    snapshots : sequence, optional
        The snapshots to price, or dates such as "2030-01-07" for whole days. Earlier stored results
        give the units' state and storage levels.
    schemes : sequence of str
        The pricing rules to apply, such as "lmp", "chp" or "aic". The manual's page on the rules
        has them all, and so has `pypsa-chp price --help`.
    method : {"exact", "primal"}
        "primal" takes the duals of the paper's CHP-Primal, which ramp limits and energy budgets
        make approximate.
    ramp_window : {3, 2, 1}
        For "primal": how many consecutive snapshots the hull describes together.
    schedule : {"auto", "solve", "stored", None}
        "auto" settles the solution on `n` unless it is unusable or outdated, and otherwise
        solves. None skips the MILP, the LMPs and the uplift.
    clearing : {"least_cost", "european"}
        "european" takes the cheapest schedule that has prices at which nobody loses money, and
        nobody wants another dispatch of its commitment. The scheme of that name gives such prices.
    mip_gap : float, optional
        The relative gap that the search for a schedule must prove. By default it aims at 1e-4, but
        ends without a warning once it stalls; `schedule_gap` says what is proven. For an order book
        without committable plants the default is 0.
    schedule_effort : float
        Multiplies the work after which that search counts as stalled. Unlike a time limit, it gives
        the same schedule on any machine, and more effort never gives a dearer one.
    schedule_time_limit : float
        The seconds after which that search ends, if it has a schedule.
    tolerance : float
        The relative certificate gap at which a search for prices stops.
    time_limit : float, optional
        The seconds after which it stops. Each scheme has them once, for its ranges and ties too.
        Building the model, the schedule and settlement are not counted, and a first result may take
        somewhat longer.
    ranges : bool or sequence of (snapshot, bus), optional
        Add `price_lower` and `price_upper`, the least and the greatest optimal price of "lmp" and
        "chp", at these places. True, for all, is refused beyond 5,000 prices.
    ties : {"any", "even"}
        "even" returns, of all optimal "lmp" or "chp" prices, those with the least sum of squares.
    reserves : Reserve or sequence of Reserve, optional
        Reserve products to co-optimise.
    contingencies : bool or sequence, optional
        Branch outages to withstand: line names, (component, name) pairs, or True for every line
        and transformer whose outage does not split the network. The branches' columns
        `s_emergency` and `overload_cost` give the limit after an outage and the price of
        exceeding a limit.
    qualified : sequence of str, optional
        Who may receive uplift under "chp_qualified". By default, whoever is dispatched.
    committed_prices : pandas.DataFrame, optional
        Realised prices of past snapshots, snapshots by buses. They bind every scheme but "lmp".
    extra_functionality : callable, optional
        As in `n.optimize`. It receives a copy of the network.
    multi_investment_periods : bool, optional
        As in `n.optimize`. By default, as the network was last solved.
    transmission_losses : bool, int or dict, optional
        As in `n.optimize`.
    model_kwargs : dict, optional
        Passed to `create_model`, such as `committable_big_m` or `piecewise_options`.
    solver_name : str, optional
        The linopy solver for the schedule, the LMPs and the LP relaxations. By default HiGHS.
    solver_options : dict, optional
        That solver's options.
    assign : bool
        Write the prices, and a schedule that was solved here, onto `n`.
    progress : bool, optional
        Show the stage and its gap. By default, in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        Prices, settlement and certificate.

    Raises
    ------
    PricingError
        If the network or an option cannot be priced. The message names the cause. Hull prices that
        were found by then are its `result`, and likewise that of a `KeyboardInterrupt`.

    Examples
    --------
    >>> result = pypsa_chp.price(pypsa_chp.examples.schiro())
    >>> float(result.marginal_price.sel(scheme="chp").item())
    12.0
    """
    keywords = {k: v for k, v in locals().items() if k not in ("n", "snapshots")}
    options = Options.checked(keywords)
    with pipeline.isolated():
        request = Request.checked(n, snapshots, options)
        problem = pipeline.build(request.state.window, request.options, validate=True)
        known = request.reusable(problem)
        hull = pipeline.hull(problem, known)
        with _keeping_hull_prices(problem, hull):
            cleared = pipeline.clear(problem, hull, known)
        found: dict[str, Prices] = {}
        with _keeping_hull_prices(problem, hull, found):
            prices = pipeline.price(problem, hull, cleared, found)
            result = pipeline.settle(problem, cleared, prices)
            if assign:
                request.write_back(problem.market, cleared, prices, result)
    return result


def evaluate(
    n: pypsa.Network,
    prices: xr.Dataset | pd.DataFrame | pd.Series | xr.DataArray | float,
    snapshots: Sequence[Any] | pd.Index | None = None,
    *,
    reserve_prices: pd.DataFrame | xr.DataArray | Mapping[str, Any] | float | None = None,
    constraint_prices: pd.DataFrame | xr.DataArray | Mapping[str, Any] | float | None = None,
    **kwargs: Any,
) -> xr.Dataset:
    """Settle every participant at prices of your own, as the scheme "given".

    Reserves and constraints for which no price is given are priced at zero, reserves with a
    warning. Pass the `reserves` and `contingencies` with which a stored schedule was cleared: a
    warning names those that are left out.

    Parameters
    ----------
    n : pypsa.Network
        The network. A schedule that is solved here is written onto it; the prices are not.
    prices : pandas.DataFrame, xarray.DataArray or xarray.Dataset
        Prices per MWh, snapshots by buses. A Series by snapshot, or a number, holds at every bus.
        A result brings all its prices; if it has several schemes, each is settled under its name.
    snapshots : sequence, optional
        The snapshots to settle. By default all, or those of a result.
    reserve_prices : pandas.DataFrame, xarray.DataArray or mapping, optional
        Snapshots by names, or one price for each name, meant as the result's `reserve_price`.
    constraint_prices : pandas.DataFrame, xarray.DataArray or mapping, optional
        The same for the result's `constraint_price`.
    **kwargs
        The keywords of `price` that shape the market or the schedule.

    Examples
    --------
    >>> float(pypsa_chp.evaluate(pypsa_chp.examples.schiro(), 50).total_uplift.item())
    2000.0
    """
    for name in _FOR_PRICING_ONLY:
        if name in kwargs:
            raise PricingError(f"evaluate computes no prices, so `{name}` does not apply.")
    options = Options.checked(kwargs | {"schemes": "chp"})
    if snapshots is None and isinstance(prices, xr.Dataset) and "snapshot" in prices.dims:
        snapshots = snapshot_index(prices["snapshot"])
    with pipeline.isolated():
        request = Request.checked(n, snapshots, replace(options, schemes=(GIVEN,)))
        problem = pipeline.build(request.state.window, request.options, validate=True)
        if options.schedule == "auto":  # it would solve the other market without a word
            request.warn_of_dropped_options(problem.market)
        known = request.reusable(problem)
        given = given_prices(problem.market, prices, reserve_prices, constraint_prices)
        clearing = pipeline.clear(problem, pipeline.hull(problem, known), known)
        result = pipeline.settle(problem, clearing, given)
        if options.assign:
            request.write_back(problem.market, clearing, {}, result)
    return result


@contextmanager
def _keeping_hull_prices(
    problem: Problem, hull: HullSolution | None, found: Mapping[str, Prices] | None = None
) -> Iterator[None]:
    """Put the hull prices on an error or a Ctrl-C in the block, as its attribute `result`.

    `found` holds the schemes that are priced so far. It is None before that stage has begun.
    """
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if not isinstance(error, PricingError) and hasattr(error, "result"):
            raise  # the attribute is someone else's
        vars(error).pop("result", None)
        in_haste = isinstance(error, KeyboardInterrupt)
        with suppress(Exception):  # the first failure is the one to report
            if (result := _hull_prices_alone(problem, hull, found, in_haste)) is not None:
                vars(error)["result"] = result
                error.add_note("The hull prices are in the attribute `result` of this exception.")
        raise


def _hull_prices_alone(
    problem: Problem, hull: HullSolution | None, found: Mapping[str, Prices] | None, in_haste: bool
) -> xr.Dataset | None:
    """Return the result that `schedule=None` would give, if the hull prices are at hand.

    They are the prices that were asked for. Only their ranges may be left out: `in_haste`, or if
    the failure came in the search for them.
    """
    asked = problem.options
    if asked.schedule is None:
        return None
    options = replace(asked, schedule=None, schemes=("chp",), qualified=None, clearing="least_cost")
    if options.method != "exact":  # then ranges and ties were meant for the LMPs
        options = replace(options, ranges=None, ties="any")
    if found and "chp" in found:
        return pipeline.settle(replace(problem, options=options), None, {"chp": found["chp"]})
    # A rule that starts from the hull carries its search on, which cannot resume within a step.
    is_cut_short = found is not None and any(
        rule.starts_from_hull and rule.name not in found for rule in asked.rules
    )
    needs_more_search = options.ties == "even" or not problem.can_use_own_hull("chp")
    if hull is None or (is_cut_short and needs_more_search):
        return None
    if is_cut_short or in_haste:
        options = replace(options, ranges=None)
    alone = replace(problem, options=options)
    return pipeline.settle(alone, None, pipeline.price(alone, hull, None))


def add_hull(
    n: pypsa.Network,
    snapshots: Sequence[Any] | None = None,
    *,
    ramp_window: int = 2,
    relax: bool = False,
) -> None:
    """Tighten `n.model` with the convex hull of each committable unit.

    No schedule that PyPSA allows is cut off. Extendable, modular and maintainable units keep
    PyPSA's rows alone. Quadratic costs are replaced by tangents, and a warning bounds the error.
    Start-up costs by time off (`start_up_lag2`, `start_up_cost2`, ...) are added for every unit,
    and so are the orders of a book.

    Parameters
    ----------
    n : pypsa.Network
        A network with a model, as `extra_functionality` receives it.
    snapshots : sequence, optional
        The model's snapshots.
    ramp_window : {2, 3}
        Describe the hull of every so many consecutive snapshots.
    relax : bool
        Also drop integrality from commitment, orders and piecewise curves. This leaves an LP with
        prices, unless the network has modular capacity or maintenance to schedule.

    Examples
    --------
    >>> from functools import partial
    >>> n = pypsa_chp.examples.schiro()
    >>> n.optimize(extra_functionality=partial(pypsa_chp.add_hull, relax=True))
    ('ok', 'optimal')
    """
    check_pypsa()
    add_hull_rows(n, snapshots, ramp_window, relax=relax)
