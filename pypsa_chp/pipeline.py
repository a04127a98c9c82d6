"""The five stages that lead from a network to a result.

They are composed like this:

    problem = build(window, options)              the market, as arrays
    relaxed = hull(problem)                       its convex hull relaxation, with a certificate
    clearing = clear(problem, relaxed)            the schedule
    prices = price(problem, relaxed, clearing)    the duals under each pricing rule
    result = settle(problem, clearing, prices)    profits and uplift, as a dataset

A stage reads the frozen values that the earlier ones returned. Only the clocks of `time_limit` run
on, and a search that was kept for `ranges` or `ties`. `hull` and `clear` skip what is `Known`, as
it is where a stored schedule is settled. No stage writes to the user's network.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType

import xarray as xr

from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.commitment.diagnosis import diagnosing
from pypsa_chp.commitment.reserve_allocation import with_least_reserve
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.search import SearchResult, StoppingCriteria, find_schedule
from pypsa_chp.errors import PricingError, noted_warnings, noting_warnings, warn
from pypsa_chp.european.idle import idle_point
from pypsa_chp.european.search import find_european_clearing
from pypsa_chp.european.support import with_support
from pypsa_chp.network.model.formulation import Formulation, formulate
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.network.window import Window
from pypsa_chp.options import Options
from pypsa_chp.problem import Clearing, Problem
from pypsa_chp.progress import quiet_libraries, stage
from pypsa_chp.results.dataset import build_dataset
from pypsa_chp.results.margins.table import Margins, find_margins
from pypsa_chp.schemes.rule import Prices, RuleInputs
from pypsa_chp.settlement import settle_schemes
from pypsa_chp.solvers.backends.highs import own_thread_pool
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.tolerances import CONSISTENCY, TIGHT


@dataclass(frozen=True)
class Known:
    """Results of `hull` and `clear` that are at hand before those stages run."""

    hull: HullSolution | None = None
    clearing: Clearing | None = None


NOTHING = Known()


def build(
    window: Window,
    options: Options,
    *,
    validate: bool = False,
    model_options: ModelOptions | None = None,
    formulation: Formulation | None = None,
) -> Problem:
    """Build the market of a window whose initial state is prepared.

    `validate` runs PyPSA's consistency checks, which a network needs only once. `model_options`
    take the place of those in `options`. PyPSA builds the `formulation` unless it is given.
    """
    model = partial(formulate, window, model_options or options.model_options)
    with stage("model", options.progress):
        written_out = partial(model, thermal=False, validate=False)
        problem = Problem.of(formulation or model(validate=validate), options, written_out)
    for rule in options.rules:
        rule.validate(problem)
    if options.is_european:
        idle_point(problem.market)
    return problem


def hull(problem: Problem, known: Known = NOTHING) -> HullSolution | None:
    """Solve the market's convex hull relaxation, if the search for a schedule or a rule uses it."""
    options = problem.options
    must_clear = options.schedule is not None and (known.clearing is None or options.is_european)
    is_priced = any(r.starts_from_hull and problem.can_use_own_hull(r.name) for r in options.rules)
    if known.hull is not None or not (must_clear or is_priced):
        return known.hull
    with diagnosing(problem.market):
        return problem.own_hull()


def clear(
    problem: Problem, relaxed: HullSolution | None, known: Known = NOTHING
) -> Clearing | None:
    """Solve the unit commitment, starting from the hull's solution. None with `schedule=None`."""
    options, stopping = problem.options, problem.options.stopping
    if options.schedule is None or (known.clearing is not None and not options.is_european):
        return known.clearing
    assert relaxed is not None  # `hull` solves it whenever there is a schedule to find
    if options.is_european:
        return _european_clearing(problem, relaxed, known.clearing)
    clearing, found = _least_cost_clearing(problem, relaxed, stopping)
    _warn_of_schedule_gap(clearing.schedule, found, stopping)
    return clearing


def _least_cost_clearing(
    problem: Problem, relaxed: HullSolution, stopping: StoppingCriteria
) -> tuple[Clearing, SearchResult]:
    market, options = problem.market, problem.options
    if market.is_convex:
        schedule = Schedule.at(market, relaxed.x, relaxed.lower, solved=True)
        found = SearchResult(schedule, False, "", ())
        return Clearing(with_least_reserve(market, schedule), relaxed), found
    with diagnosing(market), stage("schedule", options.progress) as report:
        found = find_schedule(
            problem.oracles, problem.compact, relaxed, options.solver, stopping, report
        )
    clearing = Clearing(found.schedule)
    # The search changes a part of the dispatch at a time. The LMPs need the best of all.
    with stage("dispatch", options.progress), suppress(PricingError):
        dispatch = problem.cheapest_dispatch(found.schedule, found.earlier)
        schedule = Schedule.at(market, dispatch.x, found.schedule.bound, solved=True)
        clearing = Clearing(with_least_reserve(market, schedule), dispatch)
    return clearing, found


def _european_clearing(
    problem: Problem, relaxed: HullSolution, stored: Clearing | None
) -> Clearing:
    """Clear by the European rule, or check that a `stored` schedule obeys it.

    The least-cost schedule is found either way, since the result says what the rule gives up.
    """
    stopping = problem.options.stopping
    deadline = Deadline.after(stopping.seconds)
    clearing = stored and with_support(problem, stored)
    # The search for the least cost leaves half of the time to the rule.
    halved = replace(stopping, seconds=stopping.seconds and stopping.seconds / 2)
    cheapest, found = _least_cost_clearing(problem, relaxed, halved)
    if clearing is None:
        with stage("European rule", problem.options.progress) as report:
            clearing = find_european_clearing(problem, cheapest, stopping, deadline, report)
        ended = replace(found, is_late=found.is_late or not deadline.left)
        _warn_of_schedule_gap(clearing.schedule, ended, stopping)
    schedule = clearing.schedule
    schedule = replace(schedule, bound=max(schedule.bound, cheapest.schedule.bound))
    least_cost = min(cheapest.schedule.cost, schedule.cost)
    return replace(clearing, schedule=schedule, least_cost=least_cost, hull_value=relaxed.lower)


def price(
    problem: Problem,
    relaxed: HullSolution | None,
    clearing: Clearing | None,
    found: dict[str, Prices] | None = None,
) -> Mapping[str, Prices]:
    """Apply each pricing rule that is asked for, and return the prices by scheme.

    `found` receives each scheme's prices as soon as they are known, and so outlasts a failure.
    """
    options, found = problem.options, {} if found is None else found
    # The hull prices come first: other rules build on them, and they are kept after a failure.
    for rule in sorted(options.rules, key=lambda r: (not r.starts_from_hull, r.name != "chp")):
        inputs = RuleInputs(rule.name, problem, relaxed, clearing, dict(found))
        shown = stage(f"{rule.name} prices", options.progress)
        with diagnosing(problem.market), shown, problem.timed(rule.name):
            found[rule.name] = rule.prices(inputs)
    return MappingProxyType({scheme: found[scheme] for scheme in options.schemes})


def settle(
    problem: Problem,
    clearing: Clearing | None,
    prices: Mapping[str, Prices],
    margins: Margins | None = None,
) -> xr.Dataset:
    """Settle every participant under each scheme's prices, and check the hull's certificate.

    A rolled run passes the `margins` of its windows, since it is there that its prices were set.
    """
    market, options = problem.market, problem.options
    schedule = None if clearing is None else clearing.schedule
    with diagnosing(market), stage("settlement", options.progress):
        settled = settle_schemes(problem.oracles, prices, schedule)
        margins = margins or find_margins(market, schedule, settled)
    result = build_dataset(market, clearing, settled, margins, options.as_json())
    upper, lower = float(result["hull_upper_bound"]), getattr(settled.get("chp"), "dual_value", 0.0)
    if lower - upper > CONSISTENCY * max(abs(upper), 1.0):
        raise PricingError(
            f"The hull's bounds cross ({lower:.10g} > {upper:.10g}), so the prices are not proven. "
            f"{market.program.magnitudes()}"
        )
    gap = float(result["certificate_gap"])
    if gap > max(options.tolerance, TIGHT):
        search = prices["chp"].hull
        warn(
            f"The search for hull prices stopped {search.ending if search else ''}, with a "
            f"certificate gap of {gap:.2g}, above tolerance={options.tolerance:g}. These are the "
            "best prices found, not the exact ones."
        )
    return result.assign_attrs(warnings=noted_warnings())


@contextmanager
def isolated() -> Iterator[None]:
    """Surround one call, so that it leaves no trace in the libraries' logs or thread pools.

    Its warnings are noted for the result.
    """
    with quiet_libraries(), own_thread_pool(), noting_warnings():
        yield


def _warn_of_schedule_gap(schedule: Schedule, found: SearchResult, asked: StoppingCriteria) -> None:
    """Warn if the search ran out of time, or missed a `mip_gap` that the user had set."""
    gap = relative_gap(schedule.cost, schedule.bound)
    if gap > asked.gap + TIGHT and (found.is_late or not asked.may_stall):
        early = "early, by the solver's decision" + (f" ({found.reason})," if found.reason else ",")
        cause = "at schedule_time_limit" if found.is_late else early
        above = "" if asked.may_stall else f", above mip_gap={asked.gap:g}"
        warn(
            f"The search for a schedule stopped {cause} with a gap of {gap:.2g}{above}. LMPs "
            "and uplift depend on the schedule; hull prices don't."
        )
