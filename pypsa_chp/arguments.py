"""Bring the arguments of public functions into one form, at the entrance."""

import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_READ_AS_ONE = (str, bytes, Mapping)


def rereadable(value: Any) -> Any:
    """Return an iterator, a set or a view as a list, also inside a list or a tuple.

    An iterator is thus read once. Text, mappings, arrays and tables stay as they are, and so does
    a list or a tuple that holds no such thing.
    """
    is_single = hasattr(value, "shape") or callable(value) or isinstance(value, _READ_AS_ONE)
    if is_single or not isinstance(value, Iterable):
        return value
    given = list(value)
    items = [rereadable(item) for item in given]
    if isinstance(value, list | tuple) and all(map(operator.is_, items, given)):
        return value
    return items


def whole(value: Any) -> Any:
    """Return a float that is a whole number as an int, and anything else as it is."""
    return int(value) if isinstance(value, float | np.floating) and value.is_integer() else value
