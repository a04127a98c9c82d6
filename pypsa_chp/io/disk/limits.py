"""Limits on the size, nesting and steps of inputs, checked before the work that they guard."""

from itertools import chain
from pathlib import Path

from pypsa_chp.errors import PricingError

MEGABYTE = 10**6

# Counted unpacked. An instance with 13,659 buses has 12 MB, and parsing takes ten times the size.
JSON_BYTES = 100 * MEGABYTE
# Memory grows with these counts and not with the bytes. That instance has a tenth of each.
JSON_CONTAINERS = 1_000_000
JSON_VALUES = 10_000_000
# Python parses about 1 MB of TOML a second. A year of hourly requirements has 0.1 MB.
TOML_BYTES = 5 * MEGABYTE
# A year of hourly series for 2,000 units has about 300 MB, with 18 million cells in one table.
CSV_FOLDER_BYTES = 2_000 * MEGABYTE
CSV_CELLS = 50_000_000
# A table of components has a column for each attribute, and PyPSA defines about 60.
ATTRIBUTES = 1_000
# Counted unpacked. A cell takes about 50 bytes and two XML elements, and 100,000 take a second.
WORKBOOK_BYTES = 200 * MEGABYTE
WORKBOOK_ELEMENTS = 5_000_000
WORKBOOK_CELLS = 10_000_000  # with the empty ones in the rows and columns that are used
# Counted unpacked, since a small compressed file can declare arrays of any size. Also for HDF5.
NETCDF_BYTES = 16_000 * MEGABYTE
# The sheets and other parts of a workbook, or the nodes of an HDF5 file. PyPSA writes about 100.
PARTS = 2_000
# The levels of JSON, TOML, XML and HDF5 inside each other. The formats need at most 6.
NESTING = 32
# Over a century of hours. PyPSA does work for each step of a minimum time.
TIME_STEPS = 1_000_000
# The points of one unit's cost curve, or its start-up categories. The libraries have at most 9.
OFFER_STEPS = 200
# PyPSA expands attributes to snapshots x components. A year of 1,000 units has 9 million.
COMPONENT_SNAPSHOTS = 200_000_000
# In JSON one number can stand for a whole series, which the reader expands for each attribute.
JSON_COMPONENT_SNAPSHOTS = 20_000_000

_SPLIT = "Split it into shorter periods."


def check_bytes(path: Path, size: int, limit: int, what: str) -> None:
    """Refuse an input of more than `limit` bytes. `what` names its kind in the message."""
    if size > limit:
        raise PricingError(
            f"{path} holds {size / MEGABYTE:,.0f} MB, and the limit for {what} is "
            f"{limit / MEGABYTE:,.0f} MB. {_SPLIT}"
        )


def check_count(place: Path | str, count: int, limit: int, what: str, remedy: str = _SPLIT) -> None:
    """Refuse an input with more than `limit` of something. `what` names it, in the plural."""
    if count > limit:
        raise PricingError(f"{place} has more than {limit:,} {what}, which is the limit. {remedy}")


def too_deep(path: Path) -> PricingError:
    """Return the error for a file with more than `NESTING` levels."""
    return PricingError(f"{path} is nested more than {NESTING} levels deep, which is the limit.")


def check_nesting(path: Path, content: object) -> None:
    """Refuse parsed JSON or TOML that has more than `NESTING` levels of lists and objects."""
    level = [content] if isinstance(content, dict | list) else []
    for _ in range(NESTING):
        members = (part.values() if isinstance(part, dict) else part for part in level)
        level = [a for a in chain.from_iterable(members) if type(a) in (dict, list)]
    if level:
        raise too_deep(path)


def check_extent(path: Path, components: int, snapshots: int, *, is_json: bool = False) -> None:
    """Refuse a network whose attributes would not fit in memory once expanded over time."""
    check_count(path, snapshots, TIME_STEPS, "snapshots")
    limit = JSON_COMPONENT_SNAPSHOTS if is_json else COMPONENT_SNAPSHOTS
    if components * snapshots > limit:
        raise PricingError(
            f"{path} has {components:,} components{' and offer steps' * is_json} and "
            f"{snapshots:,} snapshots, and the limit for their product is {limit:,}. {_SPLIT}"
        )
