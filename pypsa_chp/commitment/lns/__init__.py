"""Large neighbourhood search (LNS): improve an integer point by solving many small MILPs.

It takes a point of the elastic program, and writes every better one that it finds to the shared
`SearchState`. Each *sub-MIP* fixes all columns at the incumbent except for a *neighbourhood*: some
statuses in an interval of snapshots, and the dispatch that may change with them. The first
sub-MIPs remove the slacks, and the later ones lower the cost.

The modules, in reading order:

- `search`: the loop, which runs sub-MIPs in parallel and merges their results.
- `work_order`: the order in which their results are taken.
- `selection`: the interval and the size of the next neighbourhood.
- `neighbourhoods`: the columns that a neighbourhood frees.
- `sub_mip`: the solve of one neighbourhood, with the grid's limits as lazy constraints.
- `stall`: when the search has stopped making progress.
"""
