"""Exact convex hull prices, by column generation (Dantzig and Wolfe, 1960).

Takes the `Oracles` of a market, and returns a `HullSolution`: duals that maximise the Lagrangian
dual function, the lower bound that they prove, and a point of the convex hull whose cost is an
upper bound. A restricted master LP combines the schedules found so far. The oracles answer its
duals with new schedules, and the grid with the limits that its solution violates.

The iteration:

- `search`: `maximise_dual`, the loop and its two bounds.
- `merit_order`: the first duals.
- `trust_region`: the box around the best duals that keeps the master's duals from oscillating.
- `master`: `Master`, which keeps the columns and limits, and solves over them.

What the master consists of:

- `convex`: all that is convex, which needs no columns from an oracle.
- `patches`: the thermal units' columns, which are pieces of schedules.
- `cut_points`: where a schedule may be cut into such pieces.
- `schedules`: the other non-convex owners' columns, which are whole schedules.
- `working_set`: the grid's limits.
- `duals`: the master's duals as prices of the market.

One solve of the master:

- `restricted`: the LP of all columns found so far.
- `sifting`: the columns that stay fixed at a bound.
- `master_lp`: what goes to the solver, with the limits and the trust region.
- `warm_start`: the basis from the solve before.

Around the search:

- `commitments`: rounds of it, for owners whose whole schedules would converge slowly.
- `budgets`: the quicker way for such owners, if they are units with one energy budget.
- `optima/`: the set of all optimal prices.
"""
