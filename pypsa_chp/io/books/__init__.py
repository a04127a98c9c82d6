"""An exchange's order book as a PyPSA network.

Takes the tables of steps, blocks and capacities. Returns a network whose generators are the offers,
with the columns of `network/data/orders.py`, and whose links are the capacities between zones.

Modules, in reading order:

- `table`: one table's cells as numbers and labels, and errors that name a row
- `checks`: the three tables, checked against each other
- `network`: `order_book`, which builds the network
- `files`: the tables of a folder or a workbook
"""
