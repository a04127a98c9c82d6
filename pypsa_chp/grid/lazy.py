"""Lazy constraints: solve, screen the solution, add the violated limits, and repeat.

`LazyLimits.rounds` is that loop, for any kind of solve. `solve_convex` applies it to LPs and QPs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.grid.basis import Basis
from pypsa_chp.grid.constraint_pool import ConstraintPool
from pypsa_chp.grid.grid import Grid
from pypsa_chp.grid.limits import LimitPrices, no_keys
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.grid.screening import Screening, screen
from pypsa_chp.progress import note
from pypsa_chp.solvers.backends.highs import DENSE
from pypsa_chp.solvers.optimal_face import min_norm_optimum
from pypsa_chp.solvers.presolve import Presolved, presolve
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.solvers.sifting import Sifting
from pypsa_chp.solvers.simplex import Vertex, solve_simplex
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import NEVER, Deadline
from pypsa_chp.tolerances import FEASIBILITY, TIGHT

NEAR = 0.02  # share of its flow within which a limit is likely to bind in a similar solution
FAR = 1e8  # replaces infinite bounds in an unbounded LP, so that there is a point to screen
SIFTED_COLUMNS = 5000  # an LP with PTDF rows is solved by sifting from this many columns on
ELASTIC_PRICE = 100  # times the largest cost: the penalty for violating a limit while sifting
ENTERING = 2000  # the most columns that one round of sifting frees


@dataclass(frozen=True)
class SecureSolution:
    """A solution within all limits, and the limits that it needed. Its cost includes overloads."""

    solution: Solution
    limits: LimitPrices = field(default_factory=LimitPrices)
    basis: Basis | None = None  # of the formulation's `base`, if the simplex method of HiGHS ran


@dataclass
class LazyLimits:
    """A growing set of limits, known by their `keys`. `margin` and `slack` are as in `screen`."""

    formulation: PtdfFormulation
    keys: Array
    margin: float = 0.0
    slack: float = FEASIBILITY

    def rounds(
        self,
        small: Presolved,
        solve: Callable[[Array], Solution],
        must_repeat: Callable[[], bool] = lambda: False,
    ) -> Iterator[tuple[Solution, Screening]]:
        """Solve, screen and add the violated limits, until there are none or a solve has no point.

        `small` is the formulation's `base`, presolved. `solve(keys)` solves it under those limits,
        and returns a solution whose first columns are those of `small`.

        Each round yields that solution, with `x` turned into a point of the whole program with its
        flows, and the screening of that point. The new limits have then been appended to `keys`.
        Between rounds the caller may add more, or stop. `must_repeat` lets it ask for another round
        although no limit is violated.
        """
        while (found := solve(self.keys)).x is not None:
            x = self.formulation.with_flows(small.expand(found.x[: len(small.columns)]))
            screening = screen(self.formulation, x, self.keys, margin=self.margin, slack=self.slack)
            if screening.n_violated:
                self.keys = np.append(self.keys, screening.new_keys)
            yield replace(found, x=x), screening
            if not (screening.n_violated or must_repeat()):
                return
        yield found, Screening()


def limits_near(program: Program, grid: Grid, x: Array) -> Array:
    """Return the keys of the limits that bind at a point with flows, or nearly so."""
    if not grid.has_limits:
        return no_keys()
    return screen(PtdfFormulation(program, grid), x, no_keys(), margin=NEAR, most=len(x)).new_keys


def solve_convex(
    solver: Solver,
    program: Program,
    grid: Grid,
    priced: Array,
    known: Array | None = None,
    deadline: Deadline = NEVER,
    slack: float = FEASIBILITY,
    investments: Array | None = None,
    start: Basis | None = None,
) -> SecureSolution:
    """Solve an LP or a QP within all limits of the grid, starting from those with the keys `known`.

    The duals are valid for the rows in the index `priced`. `slack` is the feasibility tolerance.
    `investments` are the columns of capacities, which the simplex method leaves at their lower
    bound until they would lower the cost. `start` is the basis of a program with other bounds.
    """
    if not grid.has_limits:
        return SecureSolution(solver.convex(program, priced, deadline, slack))
    formulation = PtdfFormulation(program, grid)
    return solve_lazily(solver, formulation, priced, known, deadline, slack, investments, start)


def solve_lazily(
    solver: Solver,
    formulation: PtdfFormulation,
    priced: Array,
    known: Array | None = None,
    deadline: Deadline = NEVER,
    slack: float = FEASIBILITY,
    investments: Array | None = None,
    start: Basis | None = None,
    weights: Array | None = None,
    adds_limits: bool = True,
) -> SecureSolution:
    """Solve a formulation's program as `solve_convex` does, and return a basis if there is one.

    `weights` is a weight for each column. Where an LP has many optimal points, the simplex method's
    vertex is then replaced by the one with the least weighted sum of squares. Unless `adds_limits`,
    there is one round only, and its solution may violate any limit that is not `known`.
    """
    keep = np.zeros(formulation.program.n_rows, dtype=bool)
    keep[priced] = True
    small = presolve(formulation.base, keep & formulation.in_base, slack)
    if small is None:
        return SecureSolution(Solution("infeasible"))
    uses_simplex = solver.name == "highs" and not small.program.quadratic.any()
    method = _WarmSimplex if uses_simplex else _ColdSolver
    lp = method(solver, formulation, small, deadline, slack, investments, weights, start)
    limits = LazyLimits(formulation, no_keys() if known is None else known, slack=slack)
    pool = ConstraintPool(formulation)
    for found, screening in limits.rounds(small, lp.solve, lambda: lp.has_freed_columns):
        if found.x is None or found.duals is None:
            is_conclusive = lp.is_bounded or found.status == "limit"
            return SecureSolution(found if is_conclusive else Solution("unbounded"))
        duals, limit_duals = np.split(found.duals, [small.program.n_rows])
        prices = formulation.admissible(LimitPrices(limits.keys[: len(limit_duals)], limit_duals))
        charge = formulation.charge(prices)
        lp.price_out(found.x[small.columns], duals, charge.cost[small.columns])
        if not adds_limits:
            break
        if screening.n_violated:
            limits.keys = pool.revised(limits.keys, screening.new_keys, found.x, found.objective)
        if (count := screening.n_violated) or lp.has_freed_columns:
            note(f"{len(limits.keys):,} limits, {count:,} violated")
    if not lp.is_bounded:
        return SecureSolution(Solution("unbounded"), prices)
    base_duals = np.zeros(formulation.program.n_rows)
    base_duals[small.rows] = duals
    solution = replace(found, duals=formulation.row_duals(base_duals, charge))
    return SecureSolution(solution, prices, lp.basis and lp.basis.restored(small))


@dataclass
class _ColdSolver:
    """Solves each round of `solve_lazily` from scratch, with any solver."""

    solver: Solver
    formulation: PtdfFormulation
    small: Presolved
    deadline: Deadline
    slack: float
    investments: Array | None
    weights: Array | None
    start: Basis | None  # of a similar LP, in terms of the whole program
    basis: Basis | None = None  # of the last round, in terms of `small`
    is_bounded: bool = True  # false if the last round needed `FAR`
    has_freed_columns: bool = False  # by the last `price_out`, so that another round must follow

    def solve(self, keys: Array) -> Solution:
        """Solve under these limits, whose duals come last.

        An unbounded LP is solved again within `FAR`, since limits that it lacks may yet bound it.
        """
        found = self._solve(keys, np.inf)
        self.is_bounded = found.status != "unbounded"
        return found if self.is_bounded else self._solve(keys, FAR)

    def _solve(self, keys: Array, cap: float) -> Solution:
        lp, _ = self.formulation.with_limits(self.small, keys)
        return self.solver.convex(lp.capped(cap), np.arange(lp.n_rows), self.deadline, self.slack)

    def price_out(self, x: Array, duals: Array, congestion_cost: Array) -> None:
        """Free the fixed columns that would lower the cost. This solver fixes none.

        All arrays are in terms of `small`. `congestion_cost` is what the limits' duals add to the
        cost of each column.
        """


@dataclass
class _WarmSimplex(_ColdSolver):
    """Solves each round by the simplex method from the last basis, and a wide LP by sifting.

    With columns fixed, the hard limits may be infeasible. They are therefore elastic while any
    column is fixed, and the high duals of the violated ones show which columns to free.
    """

    def __post_init__(self) -> None:
        program, columns = self.small.program, self.small.columns
        self._sifting, self._uses_slacks = Sifting(program.n_columns, TIGHT, ENTERING), False
        is_wide = self.formulation.grid.uses_ptdf and program.n_columns >= SIFTED_COLUMNS
        if self.start is not None:
            self.basis: Basis = self.start.presolved(self.small)
            start = self.basis.vertex
            self._sifting.fix((start.x == program.lower) & ~start.columns & is_wide)
            return
        is_investment = None if self.investments is None else np.isin(columns, self.investments)
        self.basis = Basis(Vertex.unknown(program, is_investment))
        if is_wide:
            self._fix_expensive_columns()

    def _fix_expensive_columns(self) -> None:
        """Fix at their lower bound the columns far out of the money on the copper plate.

        Those far in the money stay free, because congestion soon curtails some of them.
        """
        program, found = self.small.program, self._solve(no_keys(), np.inf)
        if found.x is not None and found.duals is not None:
            revenue = found.duals @ program.matrix
            is_expensive = program.cost - revenue > np.quantile(np.abs(revenue), 0.99)
            self._sifting.fix(is_expensive & (found.x == program.lower))

    def _solve(self, keys: Array, cap: float) -> Solution:
        fixed, free = self._sifting.fixed, np.flatnonzero(~self._sifting.fixed)
        sifted = self.small.eliminating(fixed, self.basis.vertex.x)
        lp, cells = self.formulation.with_limits(sifted, keys)
        first_slack = lp.n_columns
        if fixed.any():
            hard = np.flatnonzero(self.formulation.grid.overload_cells(keys) == ABSENT)
            penalty = ELASTIC_PRICE * (1 + np.abs(self.small.program.cost).max())
            lp = lp.with_slacks(sifted.program.n_rows + hard, penalty, penalty)
        start = self.basis.start(free, keys, cells, lp.n_columns)
        found, vertex = solve_simplex(
            lp.capped(cap), self._options(), start, lp.n_columns - first_slack
        )
        # The columns that a similar LP left at a bound may be needed under this one's bounds.
        if found.status == "infeasible" and fixed.any() and self.start is not None:
            self._sifting.give_up()
            return self._solve(keys, cap)
        if found.x is None:
            return found
        self.basis = self.basis.moved_to(vertex, free, keys, cells)
        self._uses_slacks = bool(found.x[first_slack:].any())
        x = self.basis.vertex.x.copy()
        if self.weights is not None and found.duals is not None:
            weight = np.pad(self.weights[sifted.columns], (0, lp.n_columns - len(free)))
            x[free] = min_norm_optimum(lp, found.x, found.duals, weight)[: len(free)]
        return replace(found, x=x)

    def _options(self) -> dict[str, object]:
        own = self.solver.options
        seconds = min(self.deadline.left, float(own.get("time_limit", np.inf)))
        # Presolve only pays where there is more than a merit order to work out.
        is_simple = self.small.program.matrix.nnz <= self.small.program.n_columns
        usual = DENSE if self.formulation.grid.uses_ptdf or is_simple else {}
        return {**usual, "presolve": "off" if is_simple else "on", **own, "time_limit": seconds}

    def price_out(self, x: Array, duals: Array, congestion_cost: Array) -> None:
        """Free the columns that would lower the cost, or all if none would but slacks are used."""
        program = self.small.program
        reduced_cost = program.cost + congestion_cost - duals @ program.matrix
        n_freed = self._sifting.price_out(reduced_cost, x == program.lower)
        if self._uses_slacks and not n_freed:
            self._sifting.give_up()
        self.has_freed_columns = n_freed > 0 or self._uses_slacks
