"""Take a finished window from a checkpoint, if it fits the market that is built for it now.

Equal digests decide that. Otherwise the stored schedule must be feasible at its recorded
cost and as good as it was, and the stored LMPs and hull prices must still be optimal. All other
rules are priced again, so no number is taken on trust.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.stored import UnusableSolutionError, stored_schedule
from pypsa_chp.errors import collecting_warnings
from pypsa_chp.network.data.solution import SERIES
from pypsa_chp.network.state.provenance import same_cost
from pypsa_chp.pipeline import Known
from pypsa_chp.problem import Problem
from pypsa_chp.rolling.job import (
    Job,
    Outcome,
    build_job,
    cleared_and_priced,
    given_schedule,
    identity_of,
    outcome_of,
    row_keys,
    working_on,
)
from pypsa_chp.schemes.rule import Prices
from pypsa_chp.settlement import Settlement, settle_schemes
from pypsa_chp.tolerances import CONSISTENCY, TIGHT
from pypsa_chp.verification import verify_commitment


def resumed(job: Job, stored: Outcome) -> Outcome:
    """Return a stored outcome as it holds now, or raise `UnusableSolutionError` with the reason."""
    with working_on(job) as messages:
        problem = build_job(job)
        if stored.get("digest") == identity_of(job, problem)["digest"]:
            return stored
        is_own = job.schedule is None
        known = _verified_schedule(problem, stored) if is_own else given_schedule(job, problem)
        clearing, fresh = cleared_and_priced(problem, known)
        schedule, prices = clearing.schedule, dict(fresh)
        recorded_cost = float(stored.get("schedule_cost", schedule.cost))  # format 1 has none
        if not same_cost(schedule.cost, recorded_cost):
            raise UnusableSolutionError(f"the stored schedule no longer costs {recorded_cost:.10g}")
        for scheme in prices.keys() & {"lmp", "chp"}:
            prices[scheme] = _verified_prices(problem, schedule, scheme, prices[scheme], stored)
        outcome = outcome_of(job, problem, clearing, prices)
    return outcome | {"warnings": np.array([*dict.fromkeys([*stored["warnings"], *messages])], str)}


def _stored_duals(problem: Problem, stored: Outcome, scheme: str) -> Array | None:
    """Return a scheme's stored duals in the order of the market's rows, if it was priced."""
    if (duals := stored.get(f"duals-{scheme}")) is None:
        return None
    keys = row_keys(problem.market.layout.rows)
    found = pd.Series(duals, row_keys(stored)).reindex(keys).to_numpy()
    if len(duals) != len(keys) or np.isnan(found).any():
        raise UnusableSolutionError(
            "the stored prices are for other buses, reserves or constraints"
        )
    committed = problem.committed[scheme].duals if scheme in problem.committed else found
    return np.where(np.isnan(committed), found, committed)


def _verified_schedule(problem: Problem, stored: Outcome) -> Known:
    """Return the stored schedule with the bound that is proven for it now, or raise."""
    columns, options = problem.market.layout.variable_columns, problem.options
    decisions = {name: stored[name] for name in SERIES if name in stored and name in columns}
    if any(values.shape != columns[name].shape for name, values in decisions.items()):
        raise UnusableSolutionError("the stored schedule is for other components or snapshots")
    schedule, gap = stored_schedule(problem.market, decisions), float(stored["schedule_gap"])
    if options.mip_gap is not None and not len(stored["warnings"]):  # it did not run out of time
        gap = min(gap, options.mip_gap)
    checked = verify_commitment(
        problem, schedule, gap, lambda hull: _stored_duals(problem, stored, "chp")
    )
    if checked.objection or (clearing := checked.known.clearing) is None:
        raise UnusableSolutionError(checked.objection)
    proven = replace(schedule, bound=checked.bound)
    return replace(checked.known, clearing=replace(clearing, schedule=proven))


def _verified_prices(
    problem: Problem, schedule: Schedule, scheme: str, fresh: Prices, stored: Outcome
) -> Prices:
    """Return the stored prices if they are as good as the fresh ones, since both may be optimal."""
    duals = _stored_duals(problem, stored, scheme)
    if duals is None or np.allclose(duals, fresh.duals, rtol=TIGHT, atol=TIGHT):
        return fresh
    with collecting_warnings():
        both = {"stored": Prices(duals), "fresh": fresh}
        old, new = settle_schemes(problem.oracles, both, schedule).values()
    loss = abs(_measure(scheme, old) - _measure(scheme, new)) / max(abs(schedule.cost), 1.0)
    known_gap = np.nan_to_num(stored["certificate_gap"]) if scheme == "chp" else 0.0
    if not loss <= max(CONSISTENCY, problem.options.tolerance) + known_gap:
        raise UnusableSolutionError(f"the stored '{scheme}' prices are no longer optimal")
    if loss > TIGHT or problem.options.ties == "even":
        return fresh
    ranges = fresh.ranges
    if ranges is not None:
        ranges = np.array([np.minimum(ranges[0], duals), np.maximum(ranges[1], duals)])
    return replace(fresh, duals=duals, limits=old.limits, ranges=ranges)


def _measure(scheme: str, settled: Settlement) -> float:
    """Return what a scheme minimises: the uplift, for LMPs at the fixed commitment."""
    kind = "local_lost_opportunity_cost" if scheme == "lmp" else "lost_opportunity_cost"
    return float(np.nansum(settled.accounts[kind]) + settled.accounts["network_shortfall"])
