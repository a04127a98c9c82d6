"""Limits on input size, checked before the work that they guard."""

from pathlib import Path

from pypsa_chp.errors import PricingError

MEGABYTE = 10**6

# Counted unpacked. An instance with 13,659 buses has 12 MB, and parsing takes ten times the size.
JSON_BYTES = 100 * MEGABYTE
# A year of hourly series for 2,000 units has about 300 MB.
CSV_FOLDER_BYTES = 2_000 * MEGABYTE
# Counted unpacked, since a small compressed file can declare arrays of any size.
NETCDF_BYTES = 16_000 * MEGABYTE
# PyPSA expands attributes to snapshots x components. A year of 1,000 units has 9 million.
COMPONENT_SNAPSHOTS = 200_000_000


def check_bytes(path: Path, size: int, limit: int, what: str) -> None:
    """Refuse an input of more than `limit` bytes. `what` names its kind in the message."""
    if size > limit:
        raise PricingError(
            f"{path} holds {size / MEGABYTE:,.0f} MB, and the limit for {what} is "
            f"{limit / MEGABYTE:,.0f} MB. Split it into shorter periods."
        )


def check_extent(path: Path, components: int, snapshots: int) -> None:
    """Refuse a network whose attributes would not fit in memory once expanded over time."""
    if components * snapshots > COMPONENT_SNAPSHOTS:
        raise PricingError(
            f"{path} has {components:,} components and {snapshots:,} snapshots, and the limit "
            f"for their product is {COMPONENT_SNAPSHOTS:,}. Split it into shorter periods."
        )
