"""The work on one window, as a worker does it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

import cloudpickle
import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array, pick
from pypsa_chp.commitment.diagnosis import diagnosing
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.stored import UnusableSolutionError, continued_schedule, stored_schedule
from pypsa_chp.errors import PricingError, collecting_warnings
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.checksums import Checksums
from pypsa_chp.market.outputs import as_solved
from pypsa_chp.network.data.solution import SERIES, Decisions
from pypsa_chp.network.model.formulation import Formulation, formulate
from pypsa_chp.network.window import Window
from pypsa_chp.network.writeback import delayed_arrivals
from pypsa_chp.options import Options
from pypsa_chp.pipeline import case_of, open_case, price_schemes, pricing, settle_all
from pypsa_chp.problem import Case, Prices
from pypsa_chp.rolling.coupling import Coupling
from pypsa_chp.rolling.digests import market_digest
from pypsa_chp.rolling.joining import Piece, joined
from pypsa_chp.tolerances import CONSISTENCY

# Plain arrays by name, so that an outcome can be stored without pickling.
Outcome = dict[str, Array]

Task = Literal["price", "tie", "build", "check", "confirm"]

KEY = ("kind", "label", "scenario", "snapshot", "since")
ARRIVAL = "arrival-"
HULL_SERIES = ("hull_dispatch", "hull_status", "hull_is_marginal")


def row_keys(rows: pd.DataFrame | Outcome, shift: int = 0) -> pd.MultiIndex:
    """Identify system-wide rows across windows; `shift` moves their positions."""
    *others, snapshot = (np.asarray(rows[name]) for name in KEY[:-1])
    since = np.maximum(np.asarray(rows["since"]) if "since" in rows else 0, 0)
    times = np.where(snapshot < 0, -1, snapshot + shift), np.where(snapshot < 0, since + shift, -1)
    return pd.MultiIndex.from_arrays([*others, *times], names=KEY)


def limits_in(outcome: Outcome, scheme: str) -> LimitPrices | None:
    if f"limit-keys-{scheme}" not in outcome:
        return None
    return LimitPrices(outcome[f"limit-keys-{scheme}"], outcome[f"limit-duals-{scheme}"])


def joined_case(window: Window, options: Options, pieces: Sequence[Piece]) -> Case:
    """Return the case of several windows, each with its own ties."""

    def build(thermal: bool) -> Formulation:
        return joined(
            formulate(window, options.design.unedited, thermal=thermal, validate=False), pieces
        )

    return case_of(build(True), options, build)


@dataclass(frozen=True)
class Job:
    """One window, perhaps with windows before it, and what to do there.

    "price" finds the options' schemes. "tie" only collects the ties, and "build" the market's
    checksums. "check" tells whether the schedule is feasible here, and "confirm" whether clearing
    this window could have chosen it.
    """

    window: Window
    options: Options
    task: Task
    schedule: Decisions | None  # None to solve for one
    kept: int  # how many snapshots of the schedule are this window's own work
    is_coupled: bool
    pieces: Sequence[Piece] = ()  # if the window is several of a tied run
    committed: dict[str, pd.Series] = field(default_factory=dict)  # duals by scheme and `row_keys`
    committed_limits: dict[str, LimitPrices | None] = field(default_factory=dict)

    def packed(self) -> bytes:
        """Serialise the job, local functions included, for any kind of executor."""
        try:
            return cloudpickle.dumps(replace(self, window=self.window.detached()))
        except Exception as error:
            raise PricingError(f"A window cannot be sent to a worker: {error}.") from error


def run_job(job: Job | bytes) -> Outcome:
    if isinstance(job, bytes):
        return run_job(cloudpickle.loads(job))
    with working_on(job) as messages:
        case, formulation = open_job(job)
        if job.task == "build":
            return identity_of(job, case)
        if job.task in ("check", "confirm"):
            return {"passes": np.array(_passes(job, case))}
        if job.schedule is not None:
            case.schedule = given_schedule(job, case, job.schedule)
        prices = price_schemes(case) if job.task == "price" else {}
        outcome = outcome_of(job, case, formulation, prices)
    return outcome | {"warnings": np.array(messages, dtype=str)}


@contextmanager
def working_on(job: Job) -> Iterator[list[str]]:
    """Collect the warnings of the work on a window, and name the window in its errors."""
    try:
        with pricing(), collecting_warnings() as messages:
            yield messages
    except PricingError as error:
        first, last = job.window.snapshots[[0, -1]]
        raise type(error)(f"In the window from {first} to {last}: {error}") from error


def open_job(job: Job) -> tuple[Case, Formulation | None]:
    """Build the job's market. Several windows of a tied run have no formulation of their own."""
    if job.pieces:
        case, formulation = joined_case(job.window, job.options, job.pieces), None
    else:
        case, formulation = open_case(job.window, job.options, validate=False)
    for scheme, duals in job.committed.items():
        case.committed[scheme] = duals.reindex(row_keys(case.market.layout.rows)).to_numpy()
    case.committed_limits = job.committed_limits
    return case, formulation


def identity_of(job: Job, case: Case) -> Outcome:
    """Return the checksums of the job's market, and a digest of all that its prices depend on."""
    checksums = Checksums.of(case.market)
    digest = market_digest(case.market, checksums, {**case.committed, **(job.schedule or {})})
    return {"checksums": np.array(checksums.recorded), "digest": np.array(digest)}


def _continued(job: Job, case: Case, schedule: Decisions) -> Schedule:
    """Return the schedule's final snapshots, with the best look-ahead that follows on from them."""
    final = {name: values[..., : job.kept] for name, values in schedule.items()}
    return continued_schedule(case.market, case.compact.program, final, job.options.goal)


def given_schedule(job: Job, case: Case, schedule: Decisions) -> Schedule:
    """Return the schedule to settle in a window, from decisions that were made elsewhere."""
    # The stored look-ahead is the next window's work, which knew nothing of this window's ties.
    # Nor did it know of reserve that a stop would cut.
    has_ramped = any(reserve.within_ramp for reserve in job.options.reserves)
    if (job.is_coupled or has_ramped) and job.kept < len(job.window.snapshots):
        return _continued(job, case, schedule)
    return stored_schedule(case.market, schedule, strict=False)


def outcome_of(
    job: Job, case: Case, formulation: Formulation | None, prices: Mapping[str, Prices]
) -> Outcome:
    """Settle a window's prices, if it has any, and lay them out with its schedule and ties."""
    rows, variable_columns = case.market.layout.rows, case.market.layout.variable_columns
    outcome = identity_of(job, case)
    if prices:
        result = settle_all(case, prices)
        outcome |= {name: np.array(rows[name].tolist()) for name in KEY}
        outcome |= {f"duals-{scheme}": found.duals for scheme, found in prices.items()}
        for scheme, found in prices.items():
            if found.ranges is not None:
                outcome[f"ranges-{scheme}"] = found.ranges
            if found.limits is not None:
                outcome[f"limit-keys-{scheme}"] = found.limits.keys
                outcome[f"limit-duals-{scheme}"] = found.limits.duals
        for name in ("certificate_gap", "schedule_gap", "schedule_cost", *HULL_SERIES):
            if name in result:
                outcome[name] = result[name].to_numpy()
    outcome |= {
        name: pick(case.schedule.x, variable_columns[name])
        for name in SERIES
        if name in variable_columns
    }
    if formulation is not None and job.is_coupled:
        outcome |= Coupling.of(formulation, case.schedule.x).as_arrays()
        arrivals = delayed_arrivals(as_solved(case.market, case.schedule.x, case.schedule.cost))
        outcome |= {f"{ARRIVAL}{name}": values for name, values in arrivals.items()}
        outcome["additions"] = np.array(formulation.additions, dtype=str)
    return outcome


def _passes(job: Job, case: Case) -> bool:
    assert job.schedule is not None
    try:
        if job.kept < len(job.window.snapshots):
            cost = _continued(job, case, job.schedule).cost
        else:
            cost = stored_schedule(case.market, job.schedule).cost
    except UnusableSolutionError:
        return False
    if job.task == "check":
        return True
    with diagnosing(case.market):
        least = case.schedule.cost
    # Either cost may be off by the gap.
    margin = (2 * job.options.goal.gap + CONSISTENCY) * max(abs(least), 1.0)
    return cost <= least + margin
