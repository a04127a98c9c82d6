"""Reserves from a TOML file: one table for each product, with the fields of `Reserve`."""

import difflib
import re
import tomllib
from dataclasses import fields
from typing import Any

from pypsa_chp.errors import PricingError, listing
from pypsa_chp.io.disk import limits
from pypsa_chp.io.disk.text import PathLike, local_path, os_errors, read_text
from pypsa_chp.market.reserves.product import Reserve

_KEYS = [field.name for field in fields(Reserve) if field.name != "name"]
_NUMERIC = ("requirement", "minimum", "maximum", "cost", "shortage_cost")
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""  # bare, or in either quotes


def read_reserves(source: PathLike) -> list[Reserve]:
    """Return the file's products, or raise an error that names the table and the key at fault."""
    path = local_path(source)
    with os_errors("read", path):
        limits.check_bytes(path, path.stat().st_size, limits.TOML_BYTES, "a TOML file")
    text = read_text(path)
    # Python's parser takes time and memory by the square of the parts in a key such as a.b.c.
    if re.search(rf"(?:\.[ \t]*+{_KEY_PART}[ \t]*+){{{limits.NESTING}}}", text):
        raise limits.too_deep(path)
    try:
        tables = tomllib.loads(text)
    except RecursionError as error:
        raise limits.too_deep(path) from error
    except ValueError as error:
        raise PricingError(f"{path} is not valid TOML: {error}.") from error
    limits.check_nesting(path, tables)
    if not tables or not all(isinstance(table, dict) for table in tables.values()):
        raise PricingError(
            f"{path} must have one table for each reserve, such as [spinning] followed by "
            "requirement = 50."
        )
    return [_reserve(f"{path}, [{name}]", name, table) for name, table in tables.items()]


def _reserve(place: str, name: str, table: dict[str, Any]) -> Reserve:
    for key, value in table.items():
        if key not in _KEYS:
            close = difflib.get_close_matches(key.lower(), _KEYS, 1)
            hint = f"Did you mean '{close[0]}'?" if close else f"Use {listing(_KEYS, 20)}."
            raise PricingError(f"{place}: unknown key {key!r}. {hint}")
        if key in _NUMERIC and not _is_numeric(value):
            raise PricingError(f"{place}: {key} must hold numbers, not {value!r:.40}.")
    if "requirement" not in table:
        raise PricingError(f"{place}: 'requirement' is missing.")
    return Reserve(name, **table)


def _is_numeric(value: Any) -> bool:
    """Tell whether a value is a number, or lists and tables of nothing but numbers."""
    if isinstance(value, dict | list):
        return all(map(_is_numeric, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float) and not isinstance(value, bool)
