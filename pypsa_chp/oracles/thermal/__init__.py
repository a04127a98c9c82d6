"""The thermal oracle: each unit's most profitable schedule, by dynamic programming.

Takes the market's `Fleet` and the reduced cost of its columns, and returns each unit's status,
output and reserve in every snapshot, with their least cost. Ramps, minimum times, convex cost
curves, start-up categories and reserves are all exact.

- `oracle`: `ThermalOracle`, which lays the fleet out as arrays and runs the kernels on threads.
- `budgets`: its subclass for units with an energy budget, by branch and bound.
- `reserve_value`: what reserve earns, restated as a cost of output.
- `recursion`: the two kernels, which find first the commitment and then its dispatch.
- `stage`: the cost of one snapshot, and the step from one snapshot to the next.
- `ramped_reserve`: that step where reserve competes with output for the ramp.
- `piecewise`: arithmetic on convex piecewise quadratic functions.

The last four are compiled by numba and allocate nothing, so each function writes into an array
that it is given. They pass the variable `zero` in the place of the literal 0, for which numba would
compile the callee a second time.
"""
