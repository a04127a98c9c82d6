"""A sub-MIP: the elastic program with all but a few columns fixed at a feasible point.

The grid's limits are lazy constraints. If the MILP's solution violates one, its integer decisions
are fixed and LPs dispatch the rest again, adding limits, in the hope of a secure point that is
still cheaper. The number of solves is capped, as a sub-MIP that finds nothing does no harm.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.commitment.elastic import ElasticProgram
from pypsa_chp.commitment.incumbent import IntegerPoint
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.lazy import LazyLimits
from pypsa_chp.grid.screening import Screening
from pypsa_chp.solvers.backends.highs import known_options
from pypsa_chp.solvers.presolve import Presolved, presolve, subproblem
from pypsa_chp.solvers.program import Program, Solution
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.solvers.time_limit import Deadline
from pypsa_chp.solvers.work_limit import WorkLimit
from pypsa_chp.tolerances import ROUNDING, TIGHT

# HiGHS's options for small MILPs, in which a quick tree pays more than a thorough root.
# What is switched off here is also the work that HiGHS does not report while it runs.
QUICK = known_options(
    {
        "threads": 1,
        "presolve_mode": 2,
        "mip_detect_symmetry": False,
        "mip_find_analytic_centre": False,
        "mip_allow_restart": False,
        "mip_allow_cut_separation_at_nodes": False,
        "mip_pscost_minreliable": 0,
        "mip_heuristic_run_feasibility_jump": False,
        "mip_heuristic_run_root_reduced_cost": False,
        "mip_heuristic_run_rens": False,
        "mip_heuristic_run_rins": False,
        "small_matrix_value": ROUNDING,
    }
)
NODES = 300  # the node limit of each MILP
OVERHEAD = 1e-7  # a sub-MIP's work besides its solves, for each nonzero of the whole program
MILPS, LPS = 2, 12  # the most MILPs in one sub-MIP, and the most LPs after each


def quick_solver(work_limit: WorkLimit) -> Solver:
    """Return HiGHS, set up for small MILPs on a thread of the pool."""
    return Solver(
        options=QUICK,
        interruptible=False,
        work_limit=work_limit,
        nodes=NODES,
        rounds=1,
        is_quick=True,
    )


@dataclass
class SubMip:
    """One sub-MIP. `solve` changes `limits` and the last two fields, and may run on any thread."""

    elastic: ElasticProgram
    start: IntegerPoint
    free: Array  # the columns that may differ from the start
    limits: LazyLimits
    accuracy: float  # the absolute gap, in money
    deadline: Deadline
    work_limit: WorkLimit
    best: IntegerPoint | None = None  # the best secure point found, if it beats the start
    is_exhausted: bool = False  # whether the neighbourhood was solved to about that gap

    def __post_init__(self) -> None:
        self._last = self.start.x  # the latest point found, secure or not

    @property
    def work(self) -> float:
        return self.work_limit.work + OVERHEAD * self.elastic.program.matrix.nnz

    def solve(self) -> IntegerPoint | None:
        """Search, and return `best`. A solver's failure ends this sub-MIP and nothing else."""
        base = self.elastic.formulation.base
        free = self.free[base.lower[self.free] < base.upper[self.free]]
        x = np.clip(self.start.x, base.lower, base.upper)
        part = subproblem(base, self.elastic.by_column, free, x)
        with suppress(PricingError):
            if (small := _presolved(part)) is not None:
                self._search(small)
        return self.best

    def _search(self, small: Presolved) -> None:
        rounds = self.limits.rounds
        for found, screening in islice(rounds(small, partial(self._solve_milp, small)), MILPS):
            self._keep_if_better(found, screening)
            if found.x is not None and screening.n_violated:
                self.is_exhausted = False
                committed = small.program.with_integers_at(found.x[small.columns])
                if (rest := _presolved(replace(small, program=committed))) is not None:
                    for round_ in islice(rounds(rest, partial(self._solve_lp, rest)), LPS):
                        self._keep_if_better(*round_)
            if self.best is not None:
                return

    def _solve_milp(self, small: Presolved, keys: Array) -> Solution:
        """Solve the MILP under these limits. Return a point only if it beats the start's cost."""
        if self.work_limit.stop.is_set():
            return Solution("limit")
        milp, start = self._limited(small, keys, self.start.x)
        # The offset gives the start a known positive cost, to state the accuracy as a relative gap.
        size = max(abs(self.start.cost), 1.0)
        milp = replace(milp, offset=milp.offset + size - milp.value(start))
        solver = quick_solver(self.work_limit)
        found = solver.mixed(milp, self.accuracy / size, self.deadline, start=start)
        self.is_exhausted = found.objective - found.bound <= 3 * self.accuracy
        return Solution("limit") if found.objective >= size * (1 - TIGHT) else found

    def _solve_lp(self, small: Presolved, keys: Array) -> Solution:
        """Solve the LP under these limits, starting from the last point found."""
        if self.work_limit.stop.is_set():
            return Solution("limit")
        lp, near = self._limited(small, keys, self._last)
        return quick_solver(self.work_limit).convex(lp, None, self.deadline, near=near)

    def _limited(self, small: Presolved, keys: Array, x: Array) -> tuple[Program, Array]:
        """Return the subproblem under these limits, and the point `x` in its columns."""
        formulation = self.elastic.formulation
        program, cells = formulation.with_limits(small, keys)
        return program, np.append(x[small.columns], formulation.overloads(x, keys)[cells])

    def _keep_if_better(self, found: Solution, screening: Screening) -> None:
        if found.x is not None:
            self._last = found.x
        if found.x is not None and screening.is_secure:
            point = self.elastic.point(found.x, screening.overload_cost)
            if point.beats(self.best or self.start):
                self.best = point


def _presolved(part: Presolved) -> Presolved | None:
    """Presolve a subproblem further. None if that proves it infeasible."""
    inner = presolve(part.program)
    return None if inner is None else part.followed_by(inner)
