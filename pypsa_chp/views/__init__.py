"""Tables, plots and explanations of a result: the accessor `result.chp`.

Takes a result dataset, or a selection from one, and needs neither the network nor a solver. Returns
DataFrames and matplotlib axes, or writes CSV files and an HTML report.

Modules, in reading order:

- `accessor`: the public methods
- `selection`: checks, look-ups and means that work on every shape of result
- `netting`: make-whole payments by day, cycle or block of snapshots
- `assign`: one scheme's prices onto a network
- `summary`: the schemes side by side, in total or by group
- `explain/`: one price derived from an offer, and its congestion split by binding limit
- `orders`: an order book's welfare and paradoxes
- `tables`: the settlement, prices and reserves as tables, and the CSV files
- `plots/`: `result.chp.plot`
- `wording`: headings, number formats and findings, for the terminal and the report
- `report/`: the HTML page
"""
