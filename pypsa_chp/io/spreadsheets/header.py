"""Match the columns of a table, and the names of series, to PyPSA's attributes."""

import difflib
import re
from collections.abc import Collection

import pandas as pd

from pypsa_chp.errors import warn
from pypsa_chp.io.disk import limits
from pypsa_chp.io.spreadsheets.sheet import Sheet

# How alike an unknown name and a missing attribute must be to suggest a typing error. Tables often
# have columns of the user's own, and series seldom do.
_COLUMN_SIMILARITY, _SERIES_SIMILARITY = 0.88, 0.75


def describe(defaults: pd.DataFrame, name: str) -> pd.Series | None:
    """Return an attribute's row of PyPSA's `defaults`, or None if PyPSA does not define it.

    The attribute of a further port, such as `bus2` or `efficiency2`, takes the row of `bus1` or
    `efficiency`.
    """
    stem = name.rstrip("0123456789")
    for candidate in (name, f"{stem}1", stem):
        if candidate in defaults.index and (candidate == name or stem != name):
            return defaults.loc[candidate]
    return None


def match_header(sheet: Sheet, known: Collection[str]) -> None:
    """Give columns PyPSA's spelling where only case, spaces or hyphens differ.

    Refuse a known name with a unit, such as "p_nom (MW)", and warn of one that looks mistyped.
    """
    remedy = "Give each component a row, and each attribute a column."
    limits.check_count(sheet.place, len(sheet.header), limits.ATTRIBUTES, "columns", remedy)
    for column, name in enumerate(sheet.header):
        spelled = re.sub(r"[\s-]+", "_", name.lower())
        stem = spelled.rstrip("0123456789")
        if spelled in known or (stem != spelled and (stem in known or f"{stem}1" in known)):
            if spelled not in sheet.header:
                sheet.header[column] = spelled
            continue
        absent = [attribute for attribute in known if attribute not in sheet.header]
        if (bare := re.sub(r"_*[(\[].*", "", spelled)) in absent:
            raise sheet.error(0, column, f"would be ignored. Name the column {bare!r}.")
        if alike := difflib.get_close_matches(spelled, absent, 1, _COLUMN_SIMILARITY):
            warn(f"{sheet.place}: PyPSA ignores the column {name!r}. Is it meant as {alike[0]!r}?")
    sheet.check_unique(sheet.header, "column")


def match_series(sheet: Sheet, attribute: str, defaults: pd.DataFrame) -> str:
    """Return PyPSA's spelling of a series' attribute. Warn of one that looks mistyped."""
    spelled = re.sub(r"[\s-]+", "_", attribute.lower())
    if describe(defaults, spelled) is not None:
        return spelled
    inputs = defaults.index[defaults["varying"] & defaults["status"].str.contains("Input")]
    bare = re.sub(r"_*[(\[].*", "", spelled)
    if alike := difflib.get_close_matches(bare, list(inputs), 1, _SERIES_SIMILARITY):
        warn(f"{sheet.place}: PyPSA ignores the series {attribute!r}. Is it meant as {alike[0]!r}?")
    return attribute


def needs_value(attribute: pd.Series) -> bool:
    """Tell whether an attribute is an input in which PyPSA would replace NaN by its default."""
    return "Input" in attribute["status"] and not pd.isna(attribute["default"])
