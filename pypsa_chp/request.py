"""One call on the user's network: what is asked, what is stored, and what is written back."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.diagnosis import diagnosing
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.commitment.stored import UnusableSolutionError, stored_schedule
from pypsa_chp.errors import PricingError, collecting_warnings, warn
from pypsa_chp.grid.branches import by_case
from pypsa_chp.market.build import build_market
from pypsa_chp.market.checksums import Checksums, agree
from pypsa_chp.market.market import Market
from pypsa_chp.market.outputs import as_solved
from pypsa_chp.market.places import located
from pypsa_chp.market.prices import as_frame
from pypsa_chp.network.components import PRICE_SERIES
from pypsa_chp.network.data import solution
from pypsa_chp.network.data.checks import check_inputs, select_snapshots
from pypsa_chp.network.data.traps import warn_of_traps
from pypsa_chp.network.model.formulation import formulate
from pypsa_chp.network.model.users_model import warn_of_additions
from pypsa_chp.network.staleness import Staleness, check_staleness
from pypsa_chp.network.state.initial import InitialState
from pypsa_chp.network.state.provenance import Provenance, same_cost
from pypsa_chp.network.state.record import Solve
from pypsa_chp.network.window import Window
from pypsa_chp.network.writeback import Rolled, Update
from pypsa_chp.options import Options
from pypsa_chp.pipeline import open_case
from pypsa_chp.problem import Case, Prices
from pypsa_chp.reuse import bounded, why_wasteful

logger = logging.getLogger("pypsa_chp")


@dataclass(frozen=True)
class Request:
    options: Options
    state: InitialState

    @classmethod
    def checked(cls, n: Any, snapshots: Any, options: Options, *, rolling: bool = False) -> Request:
        """Check the inputs, and read the state before the snapshots."""
        options = options.for_network(n)
        window = options.design.window(n, select_snapshots(n, snapshots))
        if options.ranges is not None:
            options = replace(options, ranges=located(window, options.ranges))
        has_losses = bool(options.design.model_kwargs.get("transmission_losses"))
        check_inputs(window, has_losses=has_losses)
        warn_of_traps(window, has_losses=has_losses)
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
        return check_staleness(self.state, self.options.design, is_recorded_market)

    def staleness_in(self, market: Market) -> Staleness:
        """Judge the stored solution as a schedule of the window's market."""
        own = self.provenance.own_solve
        if own is None or own.market is None:
            return self.staleness(None)
        is_same = agree(own.market, Checksums.of(market).recorded)
        # A rolled run records its windows' markets, which need not add up to the whole one.
        return self.staleness(is_same if is_same or own.horizon is None else None)

    def solving_anew(self) -> Request:
        """Return the request of a run that has given up on its stored schedule."""
        return replace(self, state=InitialState.before(self.provenance, "solve"))

    def open(self) -> Case:
        """Build the market, and take the stored schedule if the options let it be settled."""
        case, formulation = open_case(self.state.window, self.options, validate=True)
        warn_of_additions(self.window, formulation.additions)
        mode, stored = self.options.schedule, None
        if mode == "stored":
            try:
                stored = self.stored(case)
            except UnusableSolutionError as reason:
                raise PricingError(f"The stored schedule cannot be settled: {reason}.") from None
        elif mode == "auto":
            stored = self.current(case)
        if stored is None:
            self.state.warn_of_levels()
        else:
            case.schedule = stored
        return case

    def stored(self, case: Case) -> Schedule:
        """Return the stored solution as a schedule, or raise `UnusableSolutionError`."""
        if not solution.has_solution(self.window):
            raise UnusableSolutionError("the network has no stored solution")
        variables = case.market.layout.variable_columns.keys() & {*solution.SERIES, *solution.SIZES}
        decisions = solution.stored_decisions(self.window, sorted(variables))
        return stored_schedule(case.market, decisions, strict=self.options.schedule != "stored")

    def current(self, case: Case, staleness: Staleness | None = None) -> Schedule | None:
        """Return the stored schedule unless it is unusable or outdated, and log why it is."""
        try:
            stored = self.stored(case)
            reason = self._cost_change(stored)
            reason = reason or self._why_outdated(
                case, stored, staleness or self.staleness_in(case.market)
            )
        except UnusableSolutionError as error:
            reason = str(error)
        if reason is None:
            return stored
        logger.info("Solving for a schedule, because %s.", reason)
        return None

    def _cost_change(self, stored: Schedule) -> str | None:
        cost, own, objective = (
            stored.cost,
            self.provenance.own_solve,
            solution.stored_cost(self.window),
        )
        if own is not None and same_cost(cost, own.cost):
            return None
        if objective is None:
            return "the network has no objective to confirm its stored solution"
        if same_cost(cost, objective):
            return None
        return f"the stored solution now costs {cost:.10g}, not the objective of {objective:.10g}"

    def _why_outdated(self, case: Case, stored: Schedule, staleness: Staleness) -> str | None:
        if staleness.change or staleness.solves_model:
            return staleness.change
        if (waste := why_wasteful(case, stored)) or not staleness.needs_proof:
            return waste
        if bounded(case, stored, self.options.goal.gap, self._stored_hull_duals(case)) is None:
            return "a cheaper one than the stored solution was found"
        return None

    def _stored_hull_duals(self, case: Case) -> Array:
        """Return the hull's duals with the nodal prices on the network, or NaN, in their place."""
        prices = self.window.series("Bus", PRICE_SERIES["chp"]) * self.window.weighting
        with diagnosing(case.market):
            duals, balance = case.hull.duals.copy(), case.market.grid.balance
        duals[balance[balance >= 0]] = by_case(prices)[balance >= 0]
        return duals

    def write_back(
        self,
        case: Case,
        prices: Mapping[str, Prices],
        result: xr.Dataset,
        rolled: Rolled | None = None,
    ) -> None:
        """Set the prices on the network, and the schedule if it was solved here."""
        market, update = case.market, Update(self.state)
        if self.options.schedule is not None and case.schedule.solved:
            if self._keeps_stored(case):
                warn(
                    "The network keeps its stored dispatch, which reaches beyond these snapshots. "
                    "The prices settle a newly solved schedule, which is in result.dispatch; pass "
                    "schedule='stored' to settle the stored one, or 'solve' to replace it."
                )
            else:
                solved = as_solved(market, case.schedule.x, case.schedule.cost)
                checksums = rolled.checksums if rolled else Checksums.of(market).recorded
                update.add_schedule(solved, checksums, rolled)
        lmp_duals, rows = pd.Series(dtype=float), market.layout.rows
        if "lmp" in prices:
            whole = ((rows["kind"] == "constraint") & (rows["snapshot"] < 0)).to_numpy()
            lmp_duals = pd.Series(prices["lmp"].duals[whole], rows["label"][whole])
        frames = {s: as_frame(result["marginal_price"].sel(scheme=s)) for s in prices}
        # Of a rolled run, PyPSA leaves the last window's.
        update.add_prices(frames, lmp_duals[~lmp_duals.index.duplicated(keep="last")])
        update.apply()

    def _keeps_stored(self, case: Case) -> bool:
        """Tell whether the window is a feasible part of a longer solution that is up to date."""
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
            self.stored(case)
        except UnusableSolutionError:
            return False
        return not any(self._has_changed_since(solve) for solve in provenance.own_solves)

    def _has_changed_since(self, solve: Solve) -> bool:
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
                    formulate(prepared, options.design, validate=False), options.reserves
                )
        except PricingError:  # the options do not fit those snapshots, so they are others
            return True
        return not agree(solve.market, Checksums.of(market).recorded)
