"""Solve a program on a grid, adding limits until its solution breaks none."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.grid.basis import Basis
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import LimitPrices, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.grid.screening import screen
from pypsa_chp.progress import note
from pypsa_chp.solvers.backends.highs import DENSE
from pypsa_chp.solvers.optimal_face import least_optimal
from pypsa_chp.solvers.presolve import Presolved, presolve
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.solvers.simplex import Vertex, pivot
from pypsa_chp.solvers.solver import NEVER, Deadline, Solver
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

NEAR = 0.02  # share of its flow within which a limit is likely to bind in a similar solution
FAR = 1e8  # stands in for infinite bounds, to show which limits stop a program that has no optimum
SIFTED_COLUMNS = 5000  # from here on, columns far from the margin stay out of the shift factors
ELASTIC_PRICE = 100  # times the largest cost: at which limits give way while columns stay out
ENTERING = 2000  # the most columns that are let back in one round


@dataclass(frozen=True)
class SecureSolution:
    """A solution within all limits, and those limits that it needed. Its cost counts overloads."""

    solution: Solution
    limits: LimitPrices = field(default_factory=LimitPrices)
    basis: Basis | None = None


def limits_near(program: Program, grid: Grid, x: Array) -> Array:
    """Return the keys of the limits that bind at a point with flows, or nearly so."""
    if not grid.has_limits:
        return no_keys()
    return screen(PtdfFormulation(program, grid), x, no_keys(), margin=NEAR, most=len(x)).wanted


def solve_convex(
    solver: Solver,
    program: Program,
    grid: Grid,
    priced: Array,
    known: Array | None = None,
    deadline: Deadline = NEVER,
    slack: float = FEASIBILITY,
    investments: Array | None = None,
) -> SecureSolution:
    """Solve a program without integers, from the `known` limits. Duals hold for `priced` rows."""
    if not grid.has_limits:
        return SecureSolution(solver.convex(program, priced, deadline, slack))
    return solve_reduced(
        solver, PtdfFormulation(program, grid), priced, known, deadline, slack, investments
    )


def solve_reduced(
    solver: Solver,
    formulation: PtdfFormulation,
    priced: Array,
    known: Array | None = None,
    deadline: Deadline = NEVER,
    slack: float = FEASIBILITY,
    investments: Array | None = None,
    spare: Array | None = None,
    adds_limits: bool = True,
) -> SecureSolution:
    """Do as `solve_convex`. Where HiGHS solves it, also return a basis of the reduction's base.

    `investments` are the columns of capacities, which it leaves dormant until they would gain.
    Of many optimal points it takes the least in the squares that `spare` weighs, by column.
    Unless it `adds_limits`, the solution may break all but the `known` ones.
    """
    keep = np.zeros(formulation.program.n_rows, dtype=bool)
    keep[priced] = True
    small = presolve(formulation.base, keep & formulation.in_base, slack)
    if small is None:
        return SecureSolution(Solution("infeasible"))
    pivots = solver.name == "highs" and not small.program.quadratic.any()
    setting = solver, formulation, small, deadline, slack
    rounds = (
        _Pivoting(*setting, no_keys() if investments is None else investments, spare)
        if pivots
        else _Rounds(*setting)
    )
    keys = no_keys() if known is None else known
    while True:
        found, is_bounded = rounds.solve(keys), True
        if found.status == "unbounded":
            found, is_bounded = rounds.solve(keys, FAR), False
        if found.x is None or found.duals is None:
            return SecureSolution(
                found if is_bounded or found.status == "limit" else Solution("unbounded")
            )
        x = formulation.completed(small.expand(found.x[: small.program.n_columns]))
        own_duals, limit_duals = np.split(found.duals, [small.program.n_rows])
        prices = formulation.admissible(LimitPrices(keys, limit_duals))
        charge, seen = formulation.charge(prices), screen(formulation, x, keys, slack=slack)
        widened = rounds.widen(found.x, small.program.cost + charge.cost[small.columns], own_duals)
        if not (adds_limits and (seen.broken or widened)):
            break
        keys = np.append(keys, seen.wanted)
        note(f"{len(keys):,} limits, {seen.broken:,} broken")
    if not is_bounded:
        return SecureSolution(Solution("unbounded"), prices)
    duals = np.zeros(formulation.program.n_rows)
    duals[small.rows] = own_duals
    solution = replace(found, x=x, duals=formulation.row_duals(duals, charge))
    return SecureSolution(solution, prices, rounds.basis())


class _Rounds:
    """Solves a shrunk base with more and more limits, each time afresh."""

    def __init__(
        self,
        solver: Solver,
        formulation: PtdfFormulation,
        small: Presolved,
        deadline: Deadline,
        slack: float,
    ) -> None:
        self._solver, self._deadline, self._slack = solver, deadline, slack
        self._formulation, self._small = formulation, small

    def solve(self, keys: Array, reach: float = np.inf) -> Solution:
        """Return a solution whose first columns are the base's, and last rows the limits."""
        lp, _ = with_limits(self._formulation, self._small, keys)
        every_row = np.arange(lp.n_rows)
        return self._solver.convex(lp.capped(reach), every_row, self._deadline, self._slack)

    def widen(self, x: Array, cost: Array, duals: Array) -> bool:
        """Undo what held the last solution back, if anything did. `cost` includes the limits'."""
        return False

    def basis(self) -> Basis | None:
        return None


class _Pivoting(_Rounds):
    """Starts from the last basis, and leaves columns that are far from the margin at their bound.

    Without those, the limits may be out of reach. They then give way at a high price, which shows
    the columns that are needed.
    """

    def __init__(
        self,
        solver: Solver,
        formulation: PtdfFormulation,
        small: Presolved,
        deadline: Deadline,
        slack: float,
        investments: Array,
        spare: Array | None,
    ) -> None:
        super().__init__(solver, formulation, small, deadline, slack)
        self._spare = spare
        self._last = Basis(Vertex.unknown(small.program, np.isin(small.columns, investments)))
        self._resting = np.zeros(small.program.n_columns, dtype=bool)
        self._gives_way = False
        if formulation.grid.uses_ptdf and small.program.n_columns >= SIFTED_COLUMNS:
            self._sift()

    def _sift(self) -> None:
        """Rest the columns that cost far more than nearly any earns on the copper plate."""
        program, found = self._small.program, self.solve(no_keys())
        if found.x is not None and found.duals is not None:
            earned = found.duals @ program.matrix
            is_dear = program.cost - earned > np.quantile(np.abs(earned), 0.99)
            # One that earns more than it costs is soon curtailed, so only dear ones rest.
            self._resting = is_dear & (found.x == program.lower)

    def solve(self, keys: Array, reach: float = np.inf) -> Solution:
        small, live = self._small, np.flatnonzero(~self._resting)
        part = small.eliminating(self._resting, self._last.vertex.x)
        lp, cells = with_limits(self._formulation, part, keys)
        n_rows, n_columns = part.program.n_rows, lp.n_columns
        if self._resting.any():
            hard = np.flatnonzero(self._formulation.grid.overload_cells(keys) < 0)
            price = ELASTIC_PRICE * (1 + np.abs(small.program.cost).max())
            lp = lp.with_slacks(n_rows + hard, price, price)
        start = self._last.start(live, keys, cells, lp.n_columns)
        found, vertex = pivot(lp.capped(reach), self._options(), start, lp.n_columns - n_columns)
        if found.x is None:
            return found
        self._last = self._last.moved_to(vertex, live, keys, cells)
        self._gives_way = bool(found.x[n_columns:].any())
        x = self._last.vertex.x.copy()
        if self._spare is not None and found.duals is not None:
            weight = np.pad(self._spare[part.columns], (0, lp.n_columns - len(live)))
            x[live] = least_optimal(lp, found.x, found.duals, weight)[: len(live)]
        return replace(found, x=x)

    def _options(self) -> dict[str, object]:
        own = self._solver.options
        seconds = min(self._deadline.left, float(own.get("time_limit", np.inf)))
        # Presolve only pays where there is more than a merit order to work out.
        is_simple = self._small.program.matrix.nnz <= self._small.program.n_columns
        usual = DENSE if self._formulation.grid.uses_ptdf or is_simple else {}
        return {**usual, "presolve": "off" if is_simple else "on", **own, "time_limit": seconds}

    def widen(self, x: Array, cost: Array, duals: Array) -> bool:
        program = self._small.program
        reduced = cost - duals @ program.matrix
        gain = np.where(x == program.lower, -reduced, reduced) * self._resting
        entering = np.flatnonzero(gain > TIGHT)
        self._resting[entering[np.argsort(-gain[entering])[:ENTERING]]] = False
        if self._gives_way and not len(entering):
            self._resting[:] = False
        return bool(len(entering)) or self._gives_way

    def basis(self) -> Basis | None:
        return self._last.restored(self._small)


def with_limits(
    formulation: PtdfFormulation, small: Presolved, keys: Array
) -> tuple[Program, Array]:
    """Return a shrunk base with these limits, and the cells of its last columns, the overloads."""
    lp, cells = formulation.limited(small.program, keys, sp.csr_array(small.lift), small.values)
    return lp.explicit(), cells
