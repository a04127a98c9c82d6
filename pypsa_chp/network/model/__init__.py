"""Build PyPSA's linopy model of a window, and turn it into arrays.

`formulate` takes a window and the model's options, and returns a `Formulation`: a `Program` with an
owner for each column and row, the committable units as arrays, and the grid. To save time PyPSA is
spared the rows that this package replaces: those of plain thermal units, of outages, and on large
grids of the voltage law. A user's `extra_functionality` may refer to such rows, so it gets the full
model, which is compared before and after the call.

In reading order:

- `formulation`: `formulate`, which runs the steps below
- `units`: reads committable units as PyPSA's rows define them
- `grid_plan`: which of the grid's rows PyPSA writes, and which are replaced
- `outage_rows`: PyPSA's own rows for outages
- `memory_estimate`: refuses a model that would not fit in memory
- `build`: the calls to PyPSA and to the user's function
- `order_rows`: the rows of blocks and conditional orders
- `extract`: a linopy model as a `Program`
- `ownership`: the owner of each column and row
- `output_limits`: finds the rows that also limit reserve
- `edits`: what the user's function changed
- `identity`: keys that match columns and rows between two models

Apart from that path:

- `users_model`: compares the user's own `n.model` with the network's data
- `add_hull`: the public function that adds the hull's rows to a linopy model
- `file_rules`: an `extra_functionality` for rules of other file formats
"""
