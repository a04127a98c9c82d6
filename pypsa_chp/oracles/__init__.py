"""Best responses: each owner's most profitable schedule at given prices.

Takes a `Market` and duals of its system-wide rows, and returns each owner's greatest profit and
the decisions that earn it. These are the subproblems of the Lagrangian relaxation of those rows.
All are solved exactly, as the dual bound and the lost opportunity costs rest on them.

- `protocol`: `Oracle`, what every oracle takes and returns.
- `response`: `Oracles`, which gives each owner to one oracle and gathers their answers.
- `thermal/`: the thermal fleet, by dynamic programming.
- `milp`: any other owner with integer decisions, by a MILP on its own rows.
- `convex`: participants without integer decisions, by an LP or a QP.
- `network`: the network, by an LP over the flows or from known limit prices.
- `fixed_commitment`: the greatest profits when the commitment of a schedule is kept.
- `relaxed`: units that may be committed in part, by LPs on their own rows.
- `probe`: whether the thermal oracle still agrees with the rows of an untested PyPSA.
"""
