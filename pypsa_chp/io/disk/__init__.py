"""Safe access to local files, for the readers, results and checkpoints.

Takes paths. Returns text, parsed JSON, a NetCDF header, an open HDF5 file, a workbook's cells, or a
temporary file that replaces its target once it is complete. A file that is missing, damaged or too
large raises a `PricingError`.

Modules, in reading order:

- `text`: local paths, text, and JSON that may be gzipped
- `limits`: the largest inputs that are read
- `netcdf`: the checks of a NetCDF file before it is loaded
- `hdf5`, `plain_pickle`: opening an HDF5 file, whose pickles may hold data and no code
- `xlsx`: reading and writing the cells of a workbook
- `atomic`: writing by an atomic rename
"""
