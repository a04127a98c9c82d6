"""Open an HDF5 file that pandas wrote, within the size limits and without running any of it.

PyTables, which reads for pandas, unpickles attributes as soon as it opens a node, and arrays of
objects as it reads them. It has no option against that, and every such file holds pickles. So while
a file is read, its modules are handed `plain_pickle` in the place of `pickle`.
"""

import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import limits, plain_pickle

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_UNPICKLING_MODULES = ("tables.attributeset", "tables.atom")
_ONE_AT_A_TIME = threading.Lock()


def is_pandas_hdf5(start: bytes) -> bool:
    """Tell from its first bytes whether a file is from PyTables. NetCDF has the same signature."""
    return start.startswith(_SIGNATURE) and b"PYTABLES_FORMAT_VERSION" in start


def require_pytables(path: Path | str) -> ModuleType:
    """Return PyTables, or say that `path` needs it."""
    try:
        import tables
    except ImportError as error:
        raise PricingError(
            f"{path}: HDF5 files need the package tables, from the extra `hdf5`. "
            "Run `pip install tables`."
        ) from error
    return tables


def count_rows(store: pd.HDFStore, key: str) -> int:
    """Return the length of a table without reading it, or 1 if there is no such table."""
    return int(np.ravel(store.get_storer(key).shape)[0]) if key in store else 1


@contextmanager
def open_store(path: Path) -> Iterator[pd.HDFStore]:
    """Yield the checked file. Within the block, pandas may also open it again by its path."""
    tables = require_pytables(path)
    with _ONE_AT_A_TIME, _unpickling_plain_data(path):
        try:
            with pd.HDFStore(path.resolve(), mode="r") as store:
                _check_nodes(path, store.root, tables)
                yield store
        except tables.HDF5ExtError as error:
            raise PricingError(
                f"{path} is a truncated or damaged HDF5 file. Copy or write it again."
            ) from error


@contextmanager
def _unpickling_plain_data(path: Path) -> Iterator[None]:
    """Let PyTables unpickle nothing but plain data, and refuse the file if it holds more."""
    modules = [vars(sys.modules[name]) for name in _UNPICKLING_MODULES if name in sys.modules]
    if sum(module.get("pickle") is pickle for module in modules) < len(_UNPICKLING_MODULES):
        raise PricingError(f"{path} cannot be read safely with this release of PyTables.")
    refused = []

    def loads(data: bytes, **options: Any) -> Any:
        try:
            return plain_pickle.loads(data, **options)
        except plain_pickle.PickledCodeError as error:
            refused.append(str(error))  # PyTables hides the errors of attributes
            raise

    for module in modules:
        module["pickle"] = SimpleNamespace(**vars(pickle) | {"loads": loads})
    try:
        yield
    finally:
        for module in modules:
            module["pickle"] = pickle
        if refused:
            raise PricingError(
                f"{path} holds a pickled Python object, {refused[0][:80]}, and loading it could "
                "run code. If you trust the file, open it with pypsa.Network and save it with "
                "export_to_netcdf."
            )


def _check_nodes(path: Path, root: Any, tables: Any) -> None:
    """Refuse links, and a tree of nodes that is too deep, too wide or too large once unpacked."""
    groups, count, size = [(root, 1)], 0, 0
    while groups:
        group, depth = groups.pop()
        if depth > limits.NESTING:
            raise limits.too_deep(path)
        for node in group:
            count += 1
            limits.check_count(path, count, limits.PARTS, "nodes", "Keep only PyPSA's tables.")
            if isinstance(node, tables.Group):
                groups.append((node, depth + 1))
            elif isinstance(node, tables.Leaf):
                size += int(node.size_in_memory)
                limits.check_bytes(path, size, limits.NETCDF_BYTES, "an unpacked HDF5 file")
            else:
                raise PricingError(f"{path} holds a link to other data, which PyPSA never writes.")
