"""Linear, mixed-integer and quadratic programs, and the methods that solve them.

The package takes a `Program`, an optimisation problem as plain arrays, and returns a `Solution`. It
imports nothing about power systems. Most callers need only `Solver`, which presolves a program and
sends it to HiGHS, to Clarabel or to one of linopy's solvers.

Modules, in reading order:

- `program`: `Program` and `Solution`, and the ways to derive one program from another
- `solver`: `Solver`, with outer approximation for MIQPs
- `branch_and_bound`: a search without cuts, for the small MILPs of a heuristic
- `presolve`: drop fixed columns and redundant rows, and restore the solution
- `duplicates`: merge the columns of plants that share a bus and an offer
- `backends/`: the calls to the solvers themselves
- `time_limit`, `work_limit`: when a solve must stop; see below
- `simplex`: solve an LP from a starting basis, with delayed pricing of investments
- `sifting`: fix the columns far from the margin at a bound, and free those whose reduced cost says
  otherwise
- `factored`: an LP whose dense rows are kept as the product of two factors
- `ipm/`: an interior point method for such an LP
- `optimal_face`: of an LP's optimal points, the one of least norm
- `dual_face/`: the set of all optimal duals, its extreme points and the projection onto it
- `triangular`: a sparse LU factorisation for many right-hand sides

Three kinds of limit can stop a solve:

- `TimeLimit` is the user's `time_limit` on a search for prices, in seconds. It is passed to no
  solve, but holds for every solve inside its `running` block. A solve that reaches it raises
  `TimeLimitError`, and the search falls back on its last valid result.
- `Deadline` is a moment on the clock, passed as an argument to the solves and loops that it should
  end, such as those under `schedule_time_limit`. They return what they have, and a solve has the
  status "limit". Use it where an unfinished answer, like a MILP's incumbent, is of value.
- `WorkLimit` counts HiGHS's iterations and nodes instead of seconds, and ends a MILP with the
  status "limit". Use it where the result must not depend on the machine's speed or load, as in the
  large neighbourhood search.
"""
