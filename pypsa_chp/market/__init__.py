"""The market: participants with their private rows, and the system-wide rows that get prices.

Takes a `Formulation`, which is PyPSA's model as arrays, and the reserve products. `build_market`
returns the `Market` on which every later stage works. It has the block-angular form of Lagrangian
relaxation and Dantzig-Wolfe decomposition: without the system-wide rows, each owner's problem
stands alone. Thermal units are kept as data (`Fleet`) instead of rows, for the thermal oracle.

In reading order:

- `market`: `Market` and `Fleet`: start here
- `layout`: the names behind a market's numbers
- `build`: from a `Formulation` to a `Market`
- `builder`: appends columns and rows to a market's program
- `reserves/`: reserve products: their columns, limits and requirements
- `grid`: finds the grid in the program, and chooses the PTDF formulation or explicit flows
- `compact`: the whole market as one MILP, whose relaxation is CHP-Primal
- `exact_relaxation`: the integer decisions whose LP relaxation is their hull, such as modules
- `pooled_budgets`: markets in which units with energy budgets join the thermal fleet
- `disjunction`: owners confined to the hull of a few commitments
- `prices`: duals of the system-wide rows to reported prices, and a user's prices to duals
- `range_selection`: the prices whose ranges the option `ranges` asks for
- `participants`: finds participants by a user's names
- `losses`: the accounts within which profits offset losses
- `outputs`: a schedule in the form in which it is written onto the network
- `checksums`: a fingerprint, to tell whether a stored result was made for this market
"""
