"""The restricted master: the cheapest mix of known schedules, with its duals kept in a box."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, dot, pick
from pypsa_chp.colgen.convex import Chords, convex_part
from pypsa_chp.colgen.duals import DualSpace, Priced
from pypsa_chp.colgen.master_lp import Step
from pypsa_chp.colgen.merit_order import Merit
from pypsa_chp.colgen.patches import Patches, overlap_duals
from pypsa_chp.colgen.restricted import Restricted
from pypsa_chp.colgen.schedules import Schedules
from pypsa_chp.colgen.sifting import Sieve
from pypsa_chp.colgen.trust_region import Box
from pypsa_chp.colgen.warm_start import LastSolve
from pypsa_chp.colgen.working_set import WorkingSet
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.grid.screening import screen
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.factored import Estimate
from pypsa_chp.solvers.ipm.predictor_corrector import Guess
from pypsa_chp.solvers.time_limit import check_time, with_grace
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

PATIENCE = 4  # solves for which an unused patch or limit is kept
WIDEST_SIFTED = 1e3  # a box this wide may point to infeasibility, which takes all columns to judge
# From this many binding limits on, interior points are faster than pivots.
INTERIOR_LIMITS, INTERIOR_LIMITS_PER_CASE = 200, 15
INTERIOR_MARGIN = 0.02  # an inner point drifts, so limits this near to binding are included too


@dataclass(frozen=True)
class Mix:
    """A solution of the master. If it is `in_hull`, its cost bounds the hull's value."""

    duals: Array  # in the master's `DualSpace`
    objective: float
    x: Array
    cost: float
    binding: Array  # by dual: whether the box held it back
    news: int  # the limits that it breaks, and the columns left out that would improve it
    in_hull: bool
    is_vertex: bool


class Master:
    """Holds the columns and the limits found so far."""

    def __init__(self, oracles: Oracles, formulation: PtdfFormulation, merit: Merit) -> None:
        self._oracles, self._price = oracles, merit.price
        market = oracles.market
        convex = convex_part(market, formulation)
        self.space = DualSpace(
            convex, formulation, WorkingSet(merit.limits.keys), len(market.system)
        )
        self.first_duals = np.append(merit.duals[convex.rows], merit.limits.duals)
        system = convex.rows[convex.rows < len(market.system)]
        self._system_matrix = sp.csc_array(formulation.base.matrix[system])
        self._row_scale = np.pad(merit.scale[system], (0, len(convex.rows) - len(system)))

        self._last = LastSolve(merit.basis.presolved(convex), self.first_duals, len(oracles.milp))
        self._chords = Chords(convex.program)
        self._chords.move_anchor(self._last.x)
        cost = market.system_program.reduced_cost(merit.duals[market.system])
        self._patches = Patches(market, oracles.thermal.respond(cost)[0])
        self._schedules = Schedules(oracles)
        with with_grace():
            self._schedules.probe(cost)
        self._sieve = Sieve(convex.program.n_columns, merit.price, is_on=self.is_dense)
        self._solves = 0

    def first_box(self) -> Box:
        # Limits on explicit flows can always be met, and so need no slack.
        limit_scale = self._price * self.is_dense
        scale = np.append(self._row_scale, np.full(len(self.space.limits), limit_scale))
        return Box(self.first_duals, scale, limit_scale)

    @property
    def is_dense(self) -> bool:
        """Whether the master runs on shift factors, which makes a solve dear beside a probe."""
        return self.space.formulation.grid.uses_ptdf

    @property
    def suits_interior(self) -> bool:
        """Whether so many limits bind at once that interior points are faster than pivots."""
        grid, duals = self.space.formulation.grid, self._last.duals[len(self._row_scale) :]
        least = max(INTERIOR_LIMITS, INTERIOR_LIMITS_PER_CASE * len(grid.flow))
        priced = self.space.limits.keys[: len(duals)][duals != 0]
        # The limit of a radial branch is a short row, which pivots handle well.
        return self.is_dense and len(priced) >= least and grid.count_meshed(priced) >= least

    def explore(self, system_duals: Iterable[Array], n_general: int) -> None:
        """Add the thermal units' responses to each of these duals, and all owners' to the first."""
        system = self._oracles.market.system_program

        def plans() -> Iterator[Array]:
            for k, duals in enumerate(system_duals):
                check_time()
                cost = system.reduced_cost(system.admissible(duals))
                if k < n_general:
                    self._schedules.probe(cost)
                yield self._oracles.thermal.respond(cost)[0]

        self._patches.offer(plans())

    def collect(self, system_duals: Array) -> tuple[float, int]:
        """Add the non-convex owners' responses. Return their total value, and how many are new."""
        check_time()  # the thermal oracle calls no solver that would
        market = self._oracles.market
        cost = market.system_program.reduced_cost(system_duals)
        plan, thermal = self._oracles.thermal.respond(cost)
        general, new = self._schedules.probe(cost)
        new += self._patches.offer([plan])
        if market.may_withdraw:
            new += self._patches.offer_withdrawals(np.flatnonzero(thermal > 0))
            thermal = np.minimum(thermal, 0.0)
        return float(thermal.sum()) + general, new

    def probe(self, duals: Array) -> tuple[float, int]:
        """Collect all responses. Return the lower bound that the duals prove, and the news."""
        priced = self.space.priced(duals)
        program = priced.charged(self.space.convex)
        value, new = self.collect(priced.system)
        if len(self._chords.columns):
            new += self._chords.offer(program.box_minimiser(program.reduced_cost(priced.own)))
        return value + program.dual_bound(priced.own), new

    @property
    def n_responses(self) -> int:
        return len(self._patches) + len(self._schedules.cost)

    def _restricted(self) -> Restricted:
        return Restricted(
            self.space.convex, self._system_matrix, self._chords, self._schedules, self._patches
        )

    def standing(self) -> tuple[Restricted, Array]:
        """Return the LP of all that has been collected, and the last solution as its point."""
        restricted = self._restricted()
        x = restricted.point(self._last.x, self._patches.pool.weight)
        x[restricted.ends[1] : restricted.ends[2]] = self._schedules.weight
        return restricted, x

    def solve(self, box: Box, accuracy: float | None) -> Mix | None:
        """Solve with the duals inside the box. None if that is unbounded.

        Given a relative `accuracy`, a master that suits the interior point method uses that.
        """
        check_time()
        space, patches = self.space, self._patches
        self._solves += 1
        priced = np.abs(box.centre) > TIGHT * box.scale
        accuracy = accuracy if self.suits_interior else None
        # An inner point that drifts across a forgotten limit costs a whole iteration.
        patience = self._patience if accuracy is None else np.inf
        space.limits.refresh(priced[len(self._row_scale) :], patience)

        patches.move_keys()
        restricted = self._restricted()
        start = restricted.point(self._last.x, patches.pool.weight)
        best, last = space.priced(box.centre), space.priced(self._last.duals)
        if box.wider_than(WIDEST_SIFTED).any():
            self._sieve.switch_off()
        resting = self._sieve.resting(
            restricted, start, best, last, is_interior=accuracy is not None
        )
        resting[: restricted.ends[0]] &= ~self._last.dormant  # these are out of the way already
        step = Step.of(restricted, space, box, start, resting)
        try:
            found = self._pivot(step) if accuracy is None else self._approach(step, last, accuracy)
        except InfeasibleError:
            if not self._sieve.switch_off():
                raise
            return self.solve(box, accuracy)
        if found is None:
            return self.solve(box, accuracy) if space.limits.hold_all() else None
        missed = self._sieve.missed(step, self._remember(step, found))
        mix = self._mix(step, found, missed, is_vertex=accuracy is None)
        box.extend(len(space))
        return mix

    @property
    def _patience(self) -> int:
        """It grows, which ends any cycle of forgetting and rediscovering the same things."""
        return PATIENCE + self._solves // 20

    def _pivot(self, step: Step) -> Estimate | None:
        start = self._last.start(step, self._schedules.basic, self._patches.pool.basic)
        return step.pivot(start, is_dense=self.is_dense)

    def _approach(self, step: Step, last: Priced, accuracy: float) -> Estimate:
        """Solve by interior points, from the last solution."""
        restricted, formulation = step.restricted, self.space.formulation
        before = formulation.completed(restricted.market_point(step.start)[0])
        overloads = formulation.overloads(before, step.keys)[step.cells]
        x = np.concatenate([step.start[step.live], overloads, np.zeros(2 * len(step.boxed))])
        duals = pick(self.space.padded(self._last.duals), step.place)
        gain, stop = -restricted.reduced_cost(last)[restricted.ends[2] :], restricted.program.n_rows
        duals[stop - len(restricted.cells) : stop] = overlap_duals(restricted.overlaps, gain)
        return step.approach(Guess(x, duals, self._price), self._cases(), accuracy)

    def _cases(self) -> Array:
        """Return the case of each dual, or -1 if it has no one case."""
        space, market = self.space, self._oracles.market
        rows, scenarios = market.layout.rows, len(market.layout.window.probability)
        snapshot, scenario = rows["snapshot"].to_numpy(), rows["scenario"].to_numpy()
        of_row = np.full(market.program.n_rows, -1)
        of_row[market.system] = np.where(
            snapshot < 0, -1, snapshot * scenarios + np.maximum(scenario, 0)
        )
        return np.append(of_row[space.convex.rows], space.formulation.cases(space.limits.keys))

    def _remember(self, step: Step, found: Estimate) -> Priced:
        space, ends = self.space, step.restricted.ends
        duals = np.zeros(len(space) + 1)
        duals[step.place] = found.duals
        priced = space.priced(duals[:-1])
        duals = np.append(priced.own, priced.limits.duals)
        self._schedules.basic, basic_patches = self._last.record(step, found, duals)
        self._chords.move_anchor(self._last.x)
        _, self._schedules.weight, weights = np.split(step.point(found.vertex.x), ends[1:3])
        self._patches.record(weights, basic_patches, self._patience)
        space.limits.record(space.limits.held, ~found.vertex.rows[step.restricted.program.n_rows :])
        return priced

    def _mix(self, step: Step, found: Estimate, missed: int, *, is_vertex: bool) -> Mix:
        """Hold a solution against all limits, and add those that it needs."""
        space, formulation = self.space, self.space.formulation
        x, cost = step.restricted.market_point(step.point(found.x))
        x = formulation.completed(x)
        seen = screen(formulation, x, step.keys, margin=0.0 if is_vertex else INTERIOR_MARGIN)
        space.limits.add(seen.wanted)

        missing = found.excess.copy()
        missing[step.boxed_rows] += step.slacks(found.x).sum(axis=0)
        is_soft = formulation.grid.overload_cells(step.keys) >= 0
        missing[step.restricted.program.n_rows + np.flatnonzero(is_soft)] = 0.0
        binding = np.zeros(len(space), dtype=bool)
        binding[step.boxed] = step.slacks(found.vertex.x).sum(axis=0) > FEASIBILITY
        return Mix(
            space.padded(self._last.duals),
            step.lp.outline.value(found.x),
            x,
            # Charging for what the tolerance lets pass keeps the cost on the safe side.
            cost + seen.overload_cost + dot(np.abs(missing), np.abs(found.duals)),
            binding,
            seen.broken + missed,
            seen.is_secure and bool((missing <= FEASIBILITY).all()),
            is_vertex,
        )
