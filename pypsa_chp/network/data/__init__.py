"""Read and check a network's inputs and its stored solution, without building a model.

The readers take a `Window` and return arrays. The checks raise a `PricingError` or warn. Nothing
here changes the network, except for the marks that the file readers set through `file_marks`.

In reading order:

- `snapshots`: finds the snapshots that are asked for, by label or by date
- `loads`: the demand by bus, and the system load that each participant serves
- `branches`: lines, transformers and their outages, as `grid.branches.Branches`
- `solution`: the stored dispatch, statuses and levels, and what they cost
- `start_up_costs`: the columns for start-up costs by time off
- `orders`: the columns that make generators the steps and orders of an order book
- `checks`: refuses inputs that cannot be priced
- `pitfalls`: warns of inputs that PyPSA reads differently than most users expect
- `file_marks`: notices when a copy of a network has lost part of its source file
"""
