"""Read a network from PyPSA's tables, as spreadsheets and people save them.

Takes a CSV folder or an Excel workbook. Returns a `pypsa.Network`. Both become sheets of text,
which are checked, rewritten in one plain dialect, and then imported by PyPSA.

Modules, in reading order:

- `csv_folder`, `workbook`: the tables of a folder, and of a workbook, which is also written here
- `sheet`: the cells of one table, with its booleans and dates
- `notation`: decimal marks and thousands separators
- `network_tables`: the checks of the tables against each other, and the import
- `header`: columns as PyPSA's attributes
- `snapshots`: the table of snapshots, and the rows of a series
- `names`: text such as `007` and `NA`, which pandas would not leave as it is
"""
