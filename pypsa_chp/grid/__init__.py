"""The transmission grid: linear power flow, N-1 security, and flow limits as lazy constraints.

The package takes a `Program` and a `Grid`, which holds the branches as arrays and says which of the
program's columns are their flows. It returns a `SecureSolution`: an optimum within all flow limits,
with the limits that it needed and their duals. Few limits ever bind, so they are not written into
the program. Each solution is screened against all of them, and the violated ones are added for the
next solve. Nothing here depends on PyPSA.

A *case* is one scenario in one snapshot, and a *cell* is one branch in one case.

The modules, in reading order:

- `topology`: islands and bridges.
- `ptdf`: the power flow and its power transfer distribution factors (PTDF).
- `lodf`: line outage distribution factors (LODF), and each branch's worst outage.
- `branches`: the branches' data, by case.
- `limits`: the integer key that identifies a limit, and the prices of limits.
- `grid`: the branches' columns in a program, and their limits as rows.
- `ptdf_formulation`: the program without flow columns, and nodal prices from its duals.
- `screening`: which limits a point violates, and which of them to add.
- `constraint_pool`: more limits a round, and dropping others, where thousands bind.
- `basis`: a simplex basis that stays usable while limits come and go.
- `lazy`: the loop that adds violated limits, and its use for LPs and QPs.
- `lazy_milp`: its use for MILPs.
- `binding`: all limits that bind at a point, for the set of optimal prices.
- `explicit`: the voltage law or all limits as rows, for solves that cannot add them lazily.
"""
