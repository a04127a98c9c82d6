"""Bring the arguments of public functions into one form, at the entrance."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


def rereadable(value: Any) -> Any:
    """Return a NumPy scalar as Python's, and any plain iterable as a list, nested ones too.

    An iterator is thus read once. Text, mappings, arrays and tables stay as they are, and so do
    tuples, which may be labels.
    """
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    is_table = hasattr(value, "shape") or isinstance(value, Mapping)
    if (
        is_table
        or callable(value)
        or isinstance(value, str | bytes)
        or not isinstance(value, Iterable)
    ):
        return value
    items = [rereadable(item) for item in value]
    return tuple(items) if isinstance(value, tuple) else items


def whole(value: Any) -> Any:
    """Return a float that is a whole number as an int, and anything else as it is."""
    return int(value) if isinstance(value, float | np.floating) and value.is_integer() else value
