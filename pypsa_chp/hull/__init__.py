"""The convex hull of a committable unit's schedules, and the convex envelope of its cost.

Takes units as plain arrays (`Units`) and the columns of their variables. Returns named families of
linear rows (`RowFamily`), which `add_hull` hands to linopy and `market/compact.py` stacks onto a
matrix. The rows are those of CHP-Primal (Hua and Baldick). They give the exact hull of a unit
without ramp limits, and otherwise a relaxation of it. Nothing here knows PyPSA's objects.

In reading order:

- `units`: the data of the units, and the cost and feasibility of a schedule
- `algebra`: sparse linear expressions over (unit, snapshot), in which the rows are written
- `commitment`: starts, stops, minimum times and output limits (Rajan and Takriti, 2005)
- `perspective`: envelopes of piecewise linear and quadratic costs (Hua and Baldick)
- `ramping`: the hull of two or three consecutive snapshots (after Pan and Guan, 2016)
- `start_up_categories`: start-up costs that depend on the time off (Queyranne and Wolsey, 2017)
- `reserve_limits`: the reserve that a unit may hold beside its output
"""
