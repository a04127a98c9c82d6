"""Generate commitments instead of schedules, for owners with much dispatch to decide.

A unit with an energy budget may be marginal in every snapshot. Whole schedules then need hundreds
of iterations to mix its dispatch, and each costs a MILP. But it has only a few commitments worth
mixing. So each round confines such owners to the commitments found so far, which makes them convex,
and finds that market's hull prices. Its cost is an upper bound. The true best responses to its
prices give a lower bound, and the commitments that are missing.

A round slows down with each commitment, so `budgets` is tried first.
"""

from __future__ import annotations

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.budgets import maximise_with_budgets
from pypsa_chp.colgen.search import LATE, HullSolution, Report, maximise_dual
from pypsa_chp.errors import InfeasibleError, SolverError, UnboundedError
from pypsa_chp.market.disjunction import disjunction
from pypsa_chp.market.market import Market
from pypsa_chp.market.pooled_budgets import with_pooled_budgets
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.presolve import Presolved, presolve
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import Deadline, TimeLimitError, with_grace
from pypsa_chp.tolerances import ROUNDING, TIGHT

# Whole schedules are as quick unless the owners have LEAST_COLUMNS continuous columns together.
# Each owner mixes its own schedules, so one with at most FEW_COLUMNS does not count.
LEAST_COLUMNS, FEW_COLUMNS = 200, 30
MOST_ROUNDS = 200
FIRST_TOLERANCE = 1e-5  # of the first prices, which are those of a relaxation
MAX_AGE = 1  # rounds for which an unused commitment is kept
# If the first commitments cannot meet demand, the responses to these multiples of the prices join.
MULTIPLES = (0.0, 0.5, 2.0, 100.0)


@dataclass
class _Commitment:
    owner: int
    dispatch: Presolved  # the owner's own program, with the commitment fixed
    age: int = 0  # rounds since it last had a share


def maximise_with_much_dispatch(
    oracles: Oracles, tolerance: float, deadline: Deadline, report: Report
) -> HullSolution | None:
    """Do as `maximise_dual`, by the method for budgets or else by generating commitments.

    Return None unless some owners have much dispatch to decide, or if both methods fail.
    """
    market = oracles.market
    owners = _suitable_owners(market, oracles.milp.owners)
    if not has_much_dispatch(market, owners):
        return None
    hull = None
    with suppress(InfeasibleError, UnboundedError, SolverError):
        hull = maximise_with_budgets(oracles, owners, tolerance, deadline, report)
    with suppress(InfeasibleError, UnboundedError, SolverError):
        hull = hull or _CommitmentSearch(oracles, owners, tolerance, deadline).run(report)
    return hull


def has_much_dispatch(market: Market, owners: Array) -> bool:
    """Tell whether whole schedules would need many iterations to mix these owners' dispatch."""
    n_columns = market.total_by_owner(~market.program.integer)[owners]
    return bool(n_columns[n_columns > FEW_COLUMNS].sum() >= LEAST_COLUMNS)


def _suitable_owners(market: Market, owners: Array) -> Array:
    """Return the participants among these owners that have an LP left for each commitment."""
    with_squares = market.owner[market.program.quadratic > 0]
    return np.setdiff1d(owners, [*with_squares, market.network])


class _CommitmentSearch:
    """The commitments found so far, and in `_best` the best prices and the best point."""

    def __init__(
        self, oracles: Oracles, owners: Array, tolerance: float, deadline: Deadline
    ) -> None:
        self._oracles, self._market, self._owners = oracles, oracles.market, owners
        self._tolerance, self._deadline = tolerance, deadline
        self._commitments: dict[tuple[int, bytes], _Commitment] = {}
        relaxed = with_pooled_budgets(self._market, owners)
        first = maximise_dual(oracles.on(relaxed), FIRST_TOLERANCE, deadline)
        duals = first.duals[self._market.system]
        self._best = replace(first, duals=duals, lower=-np.inf, upper=np.inf)

    def run(self, report: Report) -> HullSolution | None:
        """Go on until the gap is closed or a limit is reached. None if no commitment can help."""
        with with_grace():
            self._add_responses(self._best.duals)
        history: list[tuple[float, float]] = []
        ending = f"after {MOST_ROUNDS} rounds"
        for _ in range(MOST_ROUNDS):
            try:
                found = self._solve_confined()
                with nullcontext() if history else with_grace():
                    has_new = self._check(found)
                is_late = not self._deadline.left
            except TimeLimitError:
                if not history:
                    raise
                is_late = True
            history.append((self._best.lower, self._best.upper))
            report(gap := relative_gap(self._best.upper, self._best.lower))
            if is_late or gap <= self._tolerance / 2:
                ending = LATE if is_late else HullSolution.ending
                break
            if not has_new:
                return None
        return replace(self._best, history=np.array(history), ending=ending)

    def _check(self, found: HullSolution) -> bool:
        """Take the bounds of a confined solution, and add the commitments that beat it.

        Return whether any is new. At its prices, the true dual function is below the confined one
        by no more than what the owners could gain by leaving its point.
        """
        if found.upper < self._best.upper:
            self._best = replace(self._best, upper=found.upper, x=found.x)
        cost = self._market.system_program.reduced_cost(found.duals)
        x, own_cost = np.zeros(len(cost)), self._market.total_by_owner(cost * found.x)[self._owners]
        gain = own_cost - self._oracles.milp.respond(cost, x, among=self._owners)
        if (lower := found.lower - float(np.maximum(gain, 0.0).sum())) >= self._best.lower:
            self._best = replace(self._best, duals=found.duals, limits=found.limits, lower=lower)
        return self._add(x, self._owners[np.isfinite(gain) & (gain > ROUNDING * np.abs(own_cost))])

    def _add_responses(self, duals: Array) -> None:
        """Keep the commitments of the best responses, where profit has a limit."""
        cost = self._market.system_program.reduced_cost(duals)
        x = np.zeros(len(cost))
        least_cost = self._oracles.milp.respond(cost, x, among=self._owners)
        self._add(x, self._owners[np.isfinite(least_cost)])

    def _add(self, x: Array, owners: Array) -> bool:
        """Keep these owners' commitments in a point. Return whether any is new."""
        known = len(self._commitments)
        for owner in owners:
            milp = self._oracles.milp.milps[owner]
            own = x[milp.columns]
            key = owner, (np.round(own[milp.program.integer]) + 0.0).tobytes()
            if key not in self._commitments:
                dispatch = presolve(milp.program.with_integers_at(own))
                if dispatch is not None:
                    self._commitments[key] = _Commitment(owner, dispatch)
        return len(self._commitments) > known

    def _solve_confined(self) -> HullSolution:
        """Solve the market that is confined to the commitments, with more if it is infeasible."""
        with suppress(InfeasibleError):
            return self._solve_once()
        for multiple in MULTIPLES:
            self._add_responses(multiple * self._best.duals)
        return self._solve_once()

    def _solve_once(self) -> HullSolution:
        """Solve it, and drop old commitments if the cost falls, which rules out a cycle."""
        kept = list(self._commitments.values())
        owners = np.array([commitment.owner for commitment in kept], dtype=np.int64)
        if not np.isin(self._owners, owners).all():  # one has had no best response so far
            raise InfeasibleError
        confined = disjunction(self._market, owners, [commitment.dispatch for commitment in kept])
        oracles = self._oracles.on(confined.market)
        found = maximise_dual(oracles, self._tolerance / 4, self._deadline)
        for commitment, share in zip(kept, found.x[confined.shares], strict=True):
            commitment.age = 0 if share > TIGHT else commitment.age + 1
        if found.upper < self._best.upper:
            self._commitments = {k: c for k, c in self._commitments.items() if c.age <= MAX_AGE}
        return replace(found, x=confined.lift @ found.x)
