"""The result dataset and its storage.

Takes a market, its schedule and the settlement of each pricing rule, all as arrays over the
market's rows and columns. Returns an `xarray.Dataset` labelled by scheme, snapshot, bus and
participant, with only such labels as NetCDF can hold.

Modules, in reading order:

- `variables`: the unit and long name of each variable
- `dataset`: `build_dataset`, with prices, the schedule, the settlement and the certificate
- `orders`: an order book's offers, and each order's acceptance and surplus
- `money`: each participant's cost and revenue by snapshot
- `branches`: flows, overloads and the prices of the grid's limits
- `margins/`: the marginal participants, and the parts of the prices that they set
- `storage`: `open_result`, and the version of the file format
"""
