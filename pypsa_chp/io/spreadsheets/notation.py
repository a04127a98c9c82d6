"""Decimal marks and thousands separators.

A number such as 1,500 has two readings. It is read only if another number of the same table shows
the decimal mark, as 20.25 or 1,234.5 does.
"""

import re

PLAIN_NUMBER = re.compile(
    r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)|nan|", re.IGNORECASE
)

# The thousands separators that are never a decimal mark: spaces of three widths, and apostrophes.
_NEUTRAL = " \u00a0\u202f\u2009'\u2019"
# By decimal mark. The groups are the whole part, its separator, and the fraction.
_GROUPED = {
    mark: re.compile(
        rf"([+-]?[1-9][0-9]{{0,2}}([{other}{_NEUTRAL}])[0-9]{{3}}(?:\2[0-9]{{3}})*)"
        rf"(?:[{mark}]([0-9]*))?"
    )
    for mark, other in (".,", ",.")
}


class StoredNumber(str):
    """The text of a number that a workbook stores as a number, so that it has one reading."""

    __slots__ = ()


def read(cell: str, mark: str) -> str | None:
    """Return a cell as a plain number, given its decimal mark, or None if it is no such number."""
    if isinstance(cell, StoredNumber):
        return cell
    if mark == "." or "." not in cell:
        plain = cell.replace(mark, ".")
        if PLAIN_NUMBER.fullmatch(plain):
            return plain
    if grouped := _GROUPED[mark].fullmatch(cell):
        whole, separator, fraction = grouped.groups()
        return whole.replace(separator, "") + (f".{fraction}" if fraction else "")
    return None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number in any notation, or is empty."""
    return read(cell, ".") is not None or read(cell, ",") is not None


def shown_mark(cell: str) -> str | None:
    """Return the decimal mark with which alone a cell is a number, or None if there is no such."""
    if "." not in cell and "," not in cell:
        return None
    with_point, with_comma = read(cell, "."), read(cell, ",")
    if (with_point is None) == (with_comma is None):
        return None
    return "," if with_point is None else "."


def is_ambiguous(cell: str) -> bool:
    """Tell whether a cell has two readings, as 1,500 and 1.500 do."""
    is_text = not isinstance(cell, StoredNumber)
    return is_text and re.fullmatch(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}", cell) is not None


def lacks_separator(cell: str) -> bool:
    """Tell whether a number in text has thousands, and no separator for them."""
    return not isinstance(cell, StoredNumber) and re.match(r"[+-]?[0-9]{4}", cell) is not None
