"""Read networks and their markets from files.

Takes a local path, or the name of a pglib-uc instance. Returns a `pypsa.Network`, and the keywords
of `price` for what a network cannot hold: reserves, outages and further constraints. The content of
a file selects its reader. Each reader checks its input, and names the place of any fault.

Modules, in reading order:

- `market`: `read_market`, and the options that it derives from `n.meta`
- `network`: the choice of a reader
- `binary`: PyPSA's NetCDF and HDF5 files
- `spreadsheets/`: PyPSA's CSV folders and Excel workbooks
- `books/`: an exchange's order book, from DataFrames, a folder or a workbook
- `slips`: warnings of what a file of PyPSA leaves out
- `pypsa_zero`: what a file of PyPSA 0.x meant there
- `pglib`, `pglib_format`: pglib-uc as a network, and its JSON fields
- `ucjl`, `ucjl_units`, `ucjl_reserves`, `ucjl_format`: UnitCommitment.jl as a network, its units,
  its reserves, and its JSON keys
- `json_object`, `components`: what the JSON readers share, to check values and to fill a network
- `reserves_toml`: the file of the command's `--reserves`
- `disk/`: paths, encodings, size limits and atomic writing
"""
