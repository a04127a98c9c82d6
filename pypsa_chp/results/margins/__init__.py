"""The marginal participants of each scheme, and the parts of the price that each of them sets.

A participant is marginal if it can change its injection at a bus without a change in its profit.
Such a change to its plan is a *move*. Along it, the change in revenue equals that in cost:

    price · ΔMWh = Δoffer + Δno-load + Δstart-up + ... - Δ(margin in the other snapshots)

Each term on the right is worked out from the offers and from other prices, never from the price on
the left. Dividing by ΔMWh gives the parts. For a move within one snapshot this is the stationarity
condition of the dispatch. For a unit that is fractional in the hull, it is the equal profit of two
plans that the hull combines.

Takes a market and its settlements, and returns a sparse table for the result. Solves no LP.

Modules, in reading order:

- `moves`: `Moves`, and the snapshot and kind of cost of each column
- `thermal`: the thermal units' moves, from their best responses to slightly changed prices
- `stationary`: the other participants' moves, which keep their binding constraints binding
- `parts`: from moves to the parts of prices
- `table`: `find_margins`, and the table as variables of the result
"""
