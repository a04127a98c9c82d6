"""One call on the user's network: what is asked, what is stored, and what is written back."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_chp.arrays import ABSENT, EVERY, Array
from pypsa_chp.colgen.search import HullSolution
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.stored import UnusableSolutionError, stored_schedule
from pypsa_chp.errors import PricingError, collecting_warnings, listing, noted_warnings, warn
from pypsa_chp.grid.branches import by_case
from pypsa_chp.market.build import build_market
from pypsa_chp.market.checksums import Checksums, agree
from pypsa_chp.market.market import Market
from pypsa_chp.market.outputs import as_solved
from pypsa_chp.market.prices import as_frame
from pypsa_chp.market.range_selection import checked_range_selection
from pypsa_chp.network.components import COMMITTABLE, PRICE_SERIES
from pypsa_chp.network.data import solution
from pypsa_chp.network.data.checks import check_inputs
from pypsa_chp.network.data.orders import has_book
from pypsa_chp.network.data.pitfalls import warn_of_pitfalls
from pypsa_chp.network.data.snapshots import select_snapshots
from pypsa_chp.network.model.formulation import formulate
from pypsa_chp.network.model.users_model import warn_of_additions
from pypsa_chp.network.staleness import Staleness, check_staleness
from pypsa_chp.network.state.initial import InitialState
from pypsa_chp.network.state.provenance import Provenance, same_cost
from pypsa_chp.network.state.record import RecordedSolve
from pypsa_chp.network.window import Window
from pypsa_chp.network.writeback import MarketNote, RolledRunDetails, Update
from pypsa_chp.options import Options
from pypsa_chp.oracles.probe import check_pypsa
from pypsa_chp.pipeline import NOTHING, Known
from pypsa_chp.problem import Clearing, Problem
from pypsa_chp.schemes.rule import Prices
from pypsa_chp.verification import Verification, verify_commitment, verify_dispatch

logger = logging.getLogger("pypsa_chp")

_EUROPEAN = "clearing='european'"  # in the record, among what a schedule was cleared with


@dataclass(frozen=True)
class Request:
    """The checked options of one call, and the initial state of the snapshots that it prices."""

    options: Options
    state: InitialState

    @classmethod
    def checked(cls, n: Any, snapshots: Any, options: Options, *, rolling: bool = False) -> Request:
        """Check the inputs, and read the state before the snapshots."""
        check_pypsa()
        options = options.for_network(n)
        window = options.model_options.window(n, select_snapshots(n, snapshots))
        if has_book(window) and not any(
            window.flagged(c, "committable").any() for c in COMMITTABLE
        ):
            options = options.for_book()
        if options.ranges is not None:
            options = replace(options, ranges=checked_range_selection(window, options.ranges))
        check_inputs(window, has_losses=options.has_losses)
        warn_of_pitfalls(window, has_losses=options.has_losses, rolling=rolling)
        purpose: Any = options.schedule or "auto"
        state = InitialState.before(Provenance(window), purpose, rolling=rolling)
        state.warn_of_gap()
        return cls(options, state)

    @property
    def provenance(self) -> Provenance:
        return self.state.provenance

    @property
    def window(self) -> Window:
        """The snapshots, on the user's own network."""
        return self.provenance.window

    def staleness(self, is_recorded_market: bool | None) -> Staleness:
        """Return what the network shows of changes since its stored solution was solved.

        `is_recorded_market` tells whether the recorded checksums agree; None if there are none.
        """
        return check_staleness(self.state, self.options.model_options, is_recorded_market)

    def staleness_in(self, market: Market) -> Staleness:
        """Return the same, after comparing this market with the recorded checksums."""
        own = self.provenance.own_solve
        if own is None or own.market is None:
            return self.staleness(None)
        is_same = agree(own.market, Checksums.of(market).recorded)
        # A rolled run records its windows' markets, which need not add up to the whole one.
        return self.staleness(is_same if is_same or own.horizon is None else None)

    def solving_anew(self) -> Request:
        """Return the request of a run that has given up on its stored schedule."""
        return replace(self, state=InitialState.before(self.provenance, "solve"))

    def reusable(self, problem: Problem) -> Known:
        """Return the stored schedule, if `schedule` lets it be settled, and what its check solved.

        Also warn of what the user's model or storage levels make doubtful.
        """
        warn_of_additions(self.window, problem.formulation.additions)
        known = NOTHING
        if self.options.schedule == "stored":
            self.warn_of_dropped_options(problem.market)
            try:
                known = Known(clearing=Clearing(self.stored(problem.market)))
            except UnusableSolutionError as reason:
                raise PricingError(f"The stored schedule cannot be settled: {reason}.") from None
        elif self.options.schedule == "auto":
            known = self.verify_stored(problem).known
        if known.clearing is None or known.clearing.schedule.solved:
            self.state.warn_of_levels()
        return known

    def stored(self, market: Market) -> Schedule:
        """Return the stored solution as a schedule, or raise `UnusableSolutionError`."""
        if not solution.has_solution(self.window):
            raise UnusableSolutionError("the network has no stored solution")
        variables = market.layout.variable_columns.keys() & {*solution.SERIES, *solution.SIZES}
        decisions = solution.stored_decisions(self.window, sorted(variables))
        return stored_schedule(market, decisions, strict=self.options.schedule != "stored")

    def verify_stored(self, problem: Problem, staleness: Staleness | None = None) -> Verification:
        """Check that the stored solution is usable and up to date, and log why it is not."""
        try:
            checked = self._verified(problem, self.stored(problem.market), staleness)
        except UnusableSolutionError as error:
            checked = Verification(NOTHING, str(error))
        if checked.objection:
            logger.info("Solving for a schedule, because %s.", checked.objection)
        return checked

    def _verified(
        self, problem: Problem, stored: Schedule, staleness: Staleness | None
    ) -> Verification:
        """Go from the cheapest check to the dearest, until one of them decides."""
        if change := self.clearing_change() or self._cost_change(stored):
            return Verification(NOTHING, change)
        staleness = staleness or self.staleness_in(problem.market)
        if staleness.change:
            return Verification(NOTHING, staleness.change)
        if self.options.is_european and staleness.needs_proof:
            return Verification(NOTHING, "the record does not confirm the stored solution's market")
        if staleness.solves_model:
            return Verification(Known(clearing=Clearing(stored)))
        if not staleness.needs_proof:
            return verify_dispatch(problem, stored)
        duals = partial(self._stored_hull_duals, problem.market)
        return verify_commitment(problem, stored, self.options.stopping.gap, duals)

    def clearing_change(self) -> str | None:
        """Say how the stored solution was cleared otherwise than is asked, if it was."""
        by_rule = [_EUROPEAN in solve.cleared_with for solve in self.provenance.own_solves]
        if self.options.is_european:
            is_same = by_rule and all(by_rule)
            return None if is_same else f"the stored solution was not cleared with {_EUROPEAN}"
        return f"the stored solution was cleared with {_EUROPEAN}" if any(by_rule) else None

    def _cost_change(self, stored: Schedule) -> str | None:
        """Say how the stored solution's cost differs from what it was, if it does."""
        own, objective = self.provenance.own_solve, solution.stored_cost(self.window)
        if own is not None and same_cost(stored.cost, own.cost):
            return None
        if objective is None:
            return "the network has no objective to confirm its stored solution"
        if same_cost(stored.cost, objective):
            return None
        return (
            f"the stored solution now costs {stored.cost:.10g}, not the objective of "
            f"{objective:.10g}"
        )

    def _stored_hull_duals(self, market: Market, hull: HullSolution) -> Array:
        """Return the hull's duals, with the network's stored hull prices (or NaN) at the buses."""
        prices = self.window.series("Bus", PRICE_SERIES["chp"]) * self.window.weighting
        duals, balance = hull.duals.copy(), market.grid.balance
        duals[balance[balance != ABSENT]] = by_case(prices)[balance != ABSENT]
        return duals

    def write_back(
        self,
        market: Market,
        clearing: Clearing | None,
        prices: Mapping[str, Prices],
        result: xr.Dataset,
        rolled: RolledRunDetails | None = None,
    ) -> None:
        """Set the prices on the network, and the schedule if it was solved here."""
        update = Update(self.state)
        if clearing is not None and (schedule := clearing.schedule).solved:
            if self._keeps_stored(market):
                warn(
                    "The network keeps its stored dispatch, which reaches beyond these snapshots. "
                    "The prices settle a newly solved schedule, which is in result.dispatch; pass "
                    "schedule='stored' to settle the stored one, or 'solve' to replace it."
                )
            else:
                checksums = rolled.checksums if rolled else Checksums.of(market).recorded
                note = MarketNote(checksums, self._cleared_with(market))
                update.add_schedule(as_solved(market, schedule.x, schedule.cost), note, rolled)
        lmp_duals, rows = pd.Series(dtype=float), market.layout.rows
        if "lmp" in prices:
            whole = ((rows["kind"] == "constraint") & (rows["snapshot"] == EVERY)).to_numpy()
            lmp_duals = pd.Series(prices["lmp"].duals[whole], rows["label"][whole])
        frames = {s: as_frame(result["marginal_price"].sel(scheme=s)) for s in prices}
        # A global constraint has a dual in each window of a rolled run. PyPSA keeps the last one.
        update.add_prices(frames, lmp_duals[~lmp_duals.index.duplicated(keep="last")])
        update.apply()
        result.attrs["warnings"] = noted_warnings()

    def _cleared_with(self, market: Market) -> dict[str, int]:
        """Count what the options add to the network's own market, by its name in a message."""
        lost = {int(k) for topology in market.layout.branches.topologies for k in topology.lost}
        counts = {f"the reserve '{reserve.name}'": 1 for reserve in self.options.reserves} | {
            "contingencies": len(lost),
            "extra_functionality": int(self.options.extra_functionality is not None),
            "transmission_losses": int(self.options.has_losses),
            _EUROPEAN: int(self.options.is_european),
        }
        return {name: count for name, count in counts.items() if count}

    def warn_of_dropped_options(self, market: Market) -> None:
        """Warn if the stored schedule was cleared with reserves or limits that this call lacks."""
        present, solves = self._cleared_with(market), self.provenance.own_solves
        if self.options.schedule == "stored":  # the clearing chose it, but is no part of its market
            present[_EUROPEAN] = 1
        dropped = dict.fromkeys(
            f"more {name}" if name in present else name
            for solve in solves
            for name, count in solve.cleared_with.items()
            if present.get(name, 0) < count
        )
        if dropped:
            warn(
                f"The stored schedule was cleared with {listing(dropped)}, which this call leaves "
                "out. Costs and uplift are therefore those of another market. Pass the options "
                "with which it was cleared, or schedule='solve'."
            )

    def _keeps_stored(self, market: Market) -> bool:
        """Tell whether the window is a feasible part of a longer solution that is up to date.

        Writing a new schedule over such a part would leave the network with a broken whole.
        """
        provenance, positions = self.provenance, self.window.positions
        is_part = provenance.stored[positions].all() and provenance.stored.sum() > len(positions)
        if self.options.schedule != "auto" or not is_part or provenance.own_solve is not None:
            return False
        if provenance.own_solves:
            is_confirmed = True
        elif provenance.is_own or provenance.was_last_solved(self.window):
            is_confirmed = False
        else:
            has_other_costs = self.options.extra_functionality is not None
            is_confirmed = solution.stored_cost(self.window) is None or has_other_costs
            is_confirmed = is_confirmed or provenance.costs_its_objective
        if not is_confirmed or self.staleness(None).change:
            return False
        try:
            self.stored(market)
        except UnusableSolutionError:
            return False
        return not any(self._has_changed_since(solve) for solve in provenance.own_solves)

    def _has_changed_since(self, solve: RecordedSolve) -> bool:
        """Build the market of one of our earlier solves again, and compare it with the record."""
        options = self.options
        if solve.market is None or (solve.horizon and options.extra_functionality):
            return False
        window = self.provenance.solved_window(solve)
        if solve.horizon:
            window = window.rolled_every(solve.horizon - (solve.overlap or 0))
        try:
            with collecting_warnings():
                prepared = InitialState.before(Provenance(window), "auto").window
                market = build_market(
                    formulate(prepared, options.model_options, validate=False), options.reserves
                )
        except PricingError:  # the options do not fit those snapshots, so they are others
            return True
        return not agree(solve.market, Checksums.of(market).recorded)
