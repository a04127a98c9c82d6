"""The work on one window, as a worker does it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

import cloudpickle
import numpy as np
import pandas as pd

from pypsa_chp import pipeline
from pypsa_chp.arrays import ABSENT, EVERY, Array, pick
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.stored import UnusableSolutionError, continued_schedule, stored_schedule
from pypsa_chp.errors import PricingError, collecting_warnings
from pypsa_chp.grid.limits import LimitPrices, keys_per_case
from pypsa_chp.market.checksums import Checksums
from pypsa_chp.market.market import Market
from pypsa_chp.market.outputs import as_solved
from pypsa_chp.network.data.solution import SERIES, Decisions
from pypsa_chp.network.model.formulation import Formulation, formulate
from pypsa_chp.network.window import Window
from pypsa_chp.network.writeback import delayed_arrivals
from pypsa_chp.options import Options
from pypsa_chp.pipeline import NOTHING, Known
from pypsa_chp.problem import Clearing, CommittedPrices, Problem
from pypsa_chp.results.margins.table import margins_of
from pypsa_chp.results.variables import COMPARISON
from pypsa_chp.rolling.coupling import Coupling
from pypsa_chp.rolling.cut_model import with_own_units
from pypsa_chp.rolling.digests import market_digest
from pypsa_chp.rolling.joining import WindowPart, joined
from pypsa_chp.schemes import RULES
from pypsa_chp.schemes.rule import Prices
from pypsa_chp.settlement import settle_schemes
from pypsa_chp.tolerances import CONSISTENCY

# What a job returns: plain arrays by name, which a checkpoint can store without pickling.
Outcome = dict[str, Array]

Task = Literal["price", "couple", "build", "check", "confirm"]

KEY = ("kind", "label", "scenario", "snapshot", "since")
ARRIVAL = "arrival-"
HULL_SERIES = ("hull_dispatch", "hull_status", "hull_is_marginal")


def row_keys(rows: pd.DataFrame | Outcome, shift: int = 0) -> pd.MultiIndex:
    """Identify system-wide rows across windows, with their snapshots moved on by `shift`.

    A row that spans a whole window is known by the snapshot `since` which it holds.
    """
    *others, snapshot = (np.asarray(rows[name]) for name in KEY[:-1])
    since, spans = np.maximum(np.asarray(rows.get("since", 0)), 0), snapshot == EVERY
    times = np.where(spans, EVERY, snapshot + shift), np.where(spans, since + shift, ABSENT)
    return pd.MultiIndex.from_arrays([*others, *times], names=KEY)


def limits_in(outcome: Outcome, scheme: str) -> LimitPrices | None:
    """Return the prices of the grid's limits behind a scheme's duals, if the outcome has them."""
    if f"limit-keys-{scheme}" not in outcome:
        return None
    return LimitPrices(outcome[f"limit-keys-{scheme}"], outcome[f"limit-duals-{scheme}"])


def joined_problem(whole: Formulation, options: Options, parts: Sequence[WindowPart]) -> Problem:
    """Return the problem of several windows, each with its own coupling constraints.

    `whole` is their model without the edits of `extra_functionality`, which the parts bring.
    """

    def written_out() -> Formulation:
        model_options = options.model_options.unedited
        return joined(formulate(whole.window, model_options, thermal=False, validate=False), parts)

    return Problem.of(joined(whole, parts), options, written_out)


@dataclass(frozen=True)
class Job:
    """One window, perhaps with windows before it, and what to do there.

    The task "price" prices the options' schemes. "couple" only collects the coupling constraints,
    and "build" the market's checksums. "check" tells whether the schedule is feasible here, and
    "confirm" whether clearing this window could have chosen it.
    """

    window: Window
    options: Options
    task: Task
    schedule: Decisions | None  # None to solve for one
    kept: int  # how many of the schedule's snapshots are final, and not look-ahead
    is_coupled: bool  # whether the run's windows have coupling constraints
    parts: Sequence[WindowPart] = ()  # if the job spans several windows of such a run
    committed: dict[str, pd.Series] = field(default_factory=dict)  # duals by scheme and `row_keys`
    committed_limits: dict[str, LimitPrices | None] = field(default_factory=dict)
    model: Formulation | None = None  # as `ModelCutter.cut` returns it; else PyPSA builds one
    alone: Job | None = None  # the last window by itself, if the job looks back on earlier ones

    def packed(self) -> bytes:
        """Serialise the job, local functions included, for any kind of executor."""
        try:
            return cloudpickle.dumps(self.detached())
        except Exception as error:
            raise PricingError(f"A window cannot be sent to a worker: {error}.") from error

    def detached(self) -> Job:
        """Return the job without any reference to the user's network."""
        window, alone = self.window.detached(), self.alone and self.alone.detached()
        model = self.model and replace(self.model, window=window, modelled=window)
        return replace(self, window=window, model=model, alone=alone)


def run_job(job: Job | bytes) -> Outcome:
    """Take a window through the stages of the pipeline, as far as its task asks."""
    if isinstance(job, bytes):
        return run_job(cloudpickle.loads(job))
    with working_on(job) as messages:
        problem = build_job(job)
        if job.task == "build":
            return identity_of(job, problem)
        if job.task in ("check", "confirm"):
            return {"passes": np.array(_passes(job, problem))}
        known = NOTHING if job.schedule is None else given_schedule(job, problem)
        outcome = outcome_of(job, problem, *cleared_and_priced(problem, known))
    return outcome | {"warnings": np.array(messages, dtype=str)}


def cleared_and_priced(problem: Problem, known: Known) -> tuple[Clearing, Mapping[str, Prices]]:
    hull = pipeline.hull(problem, known)
    clearing = pipeline.clear(problem, hull, known)
    assert clearing is not None  # a rolled run always has a schedule
    return clearing, pipeline.price(problem, hull, clearing)


@contextmanager
def working_on(job: Job) -> Iterator[list[str]]:
    """Collect the warnings of the work on a window, and name the window in its errors."""
    try:
        with pipeline.isolated(), collecting_warnings() as messages:
            yield messages
    except PricingError as error:
        first, last = job.window.snapshots[[0, -1]]
        raise type(error)(f"In the window from {first} to {last}: {error}") from error


def build_job(job: Job) -> Problem:
    """Build the job's market, with the prices that earlier windows have committed it to."""
    if job.parts:
        whole = formulate(job.window, job.options.model_options.unedited, validate=False)
        problem = joined_problem(whole, job.options, job.parts)
    else:
        model = job.model and with_own_units(job.model, job.options.model_options)
        problem = pipeline.build(job.window, job.options, formulation=model)
    keys = row_keys(problem.market.layout.rows)
    committed = {
        scheme: CommittedPrices(duals.reindex(keys).to_numpy(), job.committed_limits[scheme])
        for scheme, duals in job.committed.items()
    }
    return replace(problem, committed=committed)


def identity_of(job: Job, problem: Problem) -> Outcome:
    """Return the checksums of the job's market, and a digest of all that its prices depend on."""
    checksums = Checksums.of(problem.market)
    committed = {scheme: prices.duals for scheme, prices in problem.committed.items()}
    digest = market_digest(problem.market, checksums, {**committed, **(job.schedule or {})})
    return {"checksums": np.array(checksums.recorded), "digest": np.array(digest)}


def _continued(job: Job, problem: Problem, decisions: Decisions) -> Schedule:
    """Return the decisions' final snapshots, with the best look-ahead that follows on from them."""
    final = {name: values[..., : job.kept] for name, values in decisions.items()}
    return continued_schedule(problem.market, problem.compact.program, final, job.options.stopping)


def given_schedule(job: Job, problem: Problem) -> Known:
    """Return the schedule to settle in a window, from the decisions that the job brings."""
    assert job.schedule is not None
    # The stored look-ahead is the next window's work, which knew nothing of this window's coupling
    # constraints. Nor did it know of reserve that a stop would cut.
    has_ramped = any(reserve.within_ramp for reserve in job.options.reserves)
    if (job.is_coupled or has_ramped) and job.kept < len(job.window.snapshots):
        return Known(clearing=Clearing(_continued(job, problem, job.schedule)))
    return Known(clearing=Clearing(stored_schedule(problem.market, job.schedule, strict=False)))


def outcome_of(
    job: Job, problem: Problem, clearing: Clearing, prices: Mapping[str, Prices]
) -> Outcome:
    """Settle a window's prices, if it has any, and lay them out with its schedule and coupling."""
    market, schedule, outcome = problem.market, clearing.schedule, identity_of(job, problem)
    rows, columns = market.layout.rows, market.layout.variable_columns
    if prices:
        result = pipeline.settle(problem, clearing, prices)
        outcome |= {name: np.array(rows[name].tolist()) for name in KEY}
        outcome |= {f"duals-{scheme}": found.duals for scheme, found in prices.items()}
        uplift = result["total_uplift"].to_numpy()
        if job.alone is not None:
            uplift = _uplift_alone(job.alone, market, prices)
        outcome |= {f"uplift-{s}": np.array(a) for s, a in zip(prices, uplift, strict=True)}
        outcome |= {f"margins-{scheme}": table for scheme, table in margins_of(result).items()}
        for scheme, found in prices.items():
            if found.ranges is not None:
                outcome[f"ranges-{scheme}"] = found.ranges
            if found.limits is not None:
                outcome[f"limit-keys-{scheme}"] = found.limits.keys
                outcome[f"limit-duals-{scheme}"] = found.limits.duals
        for name in ("certificate_gap", "schedule_gap", "schedule_cost", *COMPARISON, *HULL_SERIES):
            if name in result:
                outcome[name] = result[name].to_numpy()
    outcome |= {name: pick(schedule.x, columns[name]) for name in SERIES if name in columns}
    if job.is_coupled and not job.parts:
        outcome |= Coupling.of(problem.formulation, schedule.x).as_arrays()
        arrivals = delayed_arrivals(as_solved(market, schedule.x, schedule.cost))
        outcome |= {f"{ARRIVAL}{name}": values for name, values in arrivals.items()}
        outcome["additions"] = np.array(problem.formulation.additions, dtype=str)
    return outcome


def _uplift_alone(job: Job, longer: Market, prices: Mapping[str, Prices]) -> Array:
    """Return each scheme's total uplift in a window, at prices of a market that ends with it."""
    with collecting_warnings():  # the longer market has given them
        problem = build_job(job)
        clearing = given_schedule(job, problem).clearing
        assert clearing is not None
        layout, own = problem.market.layout, {}
        offset = len(longer.layout.window.snapshots) - len(layout.window.snapshots)
        shift = offset * len(layout.window.probability) * keys_per_case(len(layout.branches))
        rows = row_keys(longer.layout.rows).get_indexer(row_keys(layout.rows, offset))
        for scheme, found in prices.items():
            limits = found.limits and found.limits.take(found.limits.keys >= shift).shifted(-shift)
            bound = RULES[scheme].bound_owners(problem, clearing.schedule)
            own[scheme] = Prices(pick(found.duals, rows), bound, limits=limits)
        settled = settle_schemes(problem.oracles, own, clearing.schedule)
    return np.array([settlement.accounts["total_uplift"] for settlement in settled.values()])


def _passes(job: Job, problem: Problem) -> bool:
    """Answer the task "check" or "confirm"."""
    assert job.schedule is not None
    try:
        if job.kept < len(job.window.snapshots):
            cost = _continued(job, problem, job.schedule).cost
        else:
            cost = stored_schedule(problem.market, job.schedule).cost
    except UnusableSolutionError:
        return False
    if job.task == "check":
        return True
    least = cleared_and_priced(problem, NOTHING)[0].schedule.cost
    # Either cost may be off by the gap.
    margin = (2 * job.options.stopping.gap + CONSISTENCY) * max(abs(least), 1.0)
    return cost <= least + margin
