"""Unit commitment: the schedule that is settled, either searched for or taken from the network.

`find_schedule` takes the market's MILP and its hull solution, and returns a `Schedule`: a feasible
point, its cost, and a proven lower bound on the least cost. It rounds the hull solution, improves
the result by large neighbourhood search (LNS), and proves the gap on the whole MILP after
reduced-cost fixing. `stored_schedule` instead checks and completes decisions made elsewhere.

The search counts deterministic work instead of seconds. Unless it reaches a time limit, its result
depends neither on the machine's speed nor on its number of cores.

The modules, in reading order:

- `schedule`: the result.
- `search`: `find_schedule`, which runs the following steps and decides when to stop.
- `incumbent`: the incumbent and the best bound, which all steps share.
- `reduced_costs`: what changing each status costs at least, at the hull prices.
- `elastic`: the MILP with penalised slacks, in which a rounded point is feasible.
- `rounding`: a first integer point, from the hull solution.
- `deliverable`: a tighter hull, from the most that the grid can take from each unit.
- `myopic`: a second start, by committing one snapshot after another.
- `lns`: the large neighbourhood search.
- `reduced_cost_fixing`: the whole MILP, for a better bound.
- `thread_pool`: the threads on which the MILPs run.
- `stored`: a schedule from stored decisions.
- `reserve_allocation`: who holds the reserve, where the dispatch leaves a choice.
- `diagnosis`: why a market is infeasible or unbounded.
"""
