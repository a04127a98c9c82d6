"""What a pricing rule is, what it receives and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.errors import warn
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.market.market import Market
from pypsa_chp.market.prices import row_weighting
from pypsa_chp.oracles.network import with_fixed_prices
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.problem import Clearing, CommittedPrices, Problem
from pypsa_chp.solvers.program import relative_gap
from pypsa_chp.solvers.time_limit import with_grace
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

if TYPE_CHECKING:
    from pypsa_chp.options import Options

GREY = "#555555"


@dataclass(frozen=True)
class Prices:
    """One scheme's prices, and what its rule proved on the way."""

    duals: Array  # by system-wide row: the price times the row's weight in the objective
    bound_owners: Array | None = None  # those who must follow the schedule, and get no uplift
    hull: HullSolution | None = None  # the certificate, if these are hull prices
    primal_objective: float | None = None  # the value of CHP-Primal, under `method="primal"`
    limits: LimitPrices | None = None  # the prices of the grid's limits, if the duals are optimal
    ranges: Array | None = None  # (2, row): the least and the greatest optimal dual, or NaN

    @classmethod
    def of(cls, found: HullSolution, **more: Any) -> Prices:
        # Short of the optimum, limit prices overstate what the network could earn.
        is_optimal = relative_gap(found.upper, found.lower) <= FEASIBILITY
        return cls(found.duals, limits=found.limits if is_optimal else None, **more)


@dataclass(frozen=True)
class RuleInputs:
    """What the earlier stages hand to the rule of one scheme."""

    scheme: str
    problem: Problem
    hull: HullSolution | None  # of the unchanged market, if that was solved
    clearing: Clearing | None
    earlier: Mapping[str, Prices]  # the schemes that are priced already

    @property
    def market(self) -> Market:
        """The unchanged market."""
        return self.problem.market

    @property
    def options(self) -> Options:
        return self.problem.options

    @property
    def schedule(self) -> Schedule:
        assert self.clearing is not None  # the options refuse a rule that needs it otherwise
        return self.clearing.schedule

    def with_fixed_prices(self, market: Market) -> Market:
        """Return the market with the prices that this scheme cannot choose turned into costs.

        Those are the committed prices, and the zeros of snapshots without weight.
        """
        committed = self.problem.committed.get(self.scheme, CommittedPrices(np.array(np.nan)))
        duals = np.where(row_weighting(market) == 0, 0.0, committed.duals)
        with with_grace():
            return with_fixed_prices(market, duals, committed.limits)

    def exact_prices(
        self,
        market: Market,
        tolerance: float | None = None,
        oracles: Callable[[Market], Oracles] = Oracles,
    ) -> Prices:
        """Return the exact hull prices of a market that the rule has derived."""
        hull = self.problem.solve_hull(oracles(self.with_fixed_prices(market)), tolerance)
        self.warn_of_gap(hull)
        return Prices.of(hull)

    def warn_of_gap(self, hull: HullSolution) -> None:
        """Warn if the search for this scheme's prices has ended short of `tolerance`."""
        gap = relative_gap(hull.upper, hull.lower)
        if gap > max(self.options.tolerance, TIGHT):
            warn(
                f"The search for '{self.scheme}' prices stopped {hull.ending}, with a gap of "
                f"{gap:.2g}."
            )


@dataclass(frozen=True)
class Rule:
    """A pricing rule, with all that the rest of the package needs to know of it."""

    name: str  # of its scheme
    prices: Callable[[RuleInputs], Prices]
    colour: str = GREY  # in plots; ours are Okabe and Ito's and Tol's, safe for colour-blind eyes
    meaning: str = ""  # a sentence or two that tell the reader of a report what the rule does
    needs_schedule: bool = True
    starts_from_hull: bool = False  # whether it uses the hull prices of the unchanged market
    answers: tuple[str, ...] = ()  # which of the options "ranges" and "ties" it heeds
    own_option: str | None = None  # a keyword of `price` that applies to this rule alone
    clearing: str | None = None  # the value of the option `clearing` that it needs, if any
    caveat: str = ""  # a sentence for the report, if its uplift needs one
    # Refuses a problem that the rule cannot price, before any time is spent on solving it.
    validate: Callable[[Problem], object] = lambda problem: None
    # Returns `Prices.bound_owners` for a schedule, which a rolled run needs for its whole one.
    bound_owners: Callable[[Problem, Schedule], Array | None] = lambda problem, schedule: None
