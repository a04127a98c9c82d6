"""Read a network from PyPSA's tables, as spreadsheets and people save them.

Modules, in reading order:

- `csv_folder`: PyPSA's CSV folders
- `sheet`: one CSV file as a spreadsheet saves it
"""
