"""Check from its header that a NetCDF file is complete and small enough, before it is loaded."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import scipy.io

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import limits
from pypsa_chp.io.disk.text import os_errors

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC = (b"CDF\x01", b"CDF\x02")
_SIGNATURES = (_HDF5, *_CLASSIC, b"CDF\x05")

# A string of variable length declares no size. This is about what Python needs for a short one.
_STRING_BYTES = 64


@dataclass(frozen=True)
class NetcdfHeader:
    """The global attributes, variable names and dimension lengths of a file."""

    attributes: dict[str, Any]
    variables: frozenset[str]
    sizes: dict[str, int]


def first_bytes(path: Path) -> bytes:
    """Return enough of a file to tell its format. An empty file is refused."""
    with os_errors("read", path), path.open("rb") as file:
        start = file.read(4096)
    if not start:
        raise PricingError(f"{path} is empty.")
    return start


def is_netcdf(start: bytes) -> bool:
    """Tell whether a file that begins with `start` is NetCDF, even one cut off in its signature."""
    return any(start[: len(mark)] == mark[: len(start)] for mark in _SIGNATURES)


def damaged(path: Path) -> PricingError:
    """Return the error for a NetCDF file that cannot be read to its end."""
    return PricingError(f"{path} is a truncated or damaged NetCDF file. Copy or write it again.")


def read_header(path: Path) -> NetcdfHeader:
    """Read the header, and refuse a file that is not NetCDF, is cut short or is too large."""
    start = first_bytes(path)
    if not is_netcdf(start):
        raise PricingError(f"{path} is not a NetCDF file.")
    try:
        # The NetCDF library would take some relative paths for URLs.
        with netCDF4.Dataset(path.resolve()) as file:
            header = NetcdfHeader(
                attributes={name: file.getncattr(name) for name in file.ncattrs()},
                variables=frozenset(file.variables),
                sizes={name: len(dimension) for name, dimension in file.dimensions.items()},
            )
            size = sum(_unpacked_bytes(variable) for variable in file.variables.values())
        limits.check_bytes(path, size, limits.NETCDF_BYTES, "an unpacked NetCDF file")
        if start.startswith(_CLASSIC):
            # The NetCDF library reads zeros past the end of a classic file. SciPy notices.
            with path.open("rb") as stream:
                scipy.io.netcdf_file(stream, mmap=False).close()
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise damaged(path) from error
    return header


def _unpacked_bytes(variable: Any) -> int:
    return math.prod(variable.shape) * (np.dtype(variable.dtype).itemsize or _STRING_BYTES)
