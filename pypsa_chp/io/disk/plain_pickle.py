"""Unpickle plain data only, so that a file cannot run code.

A pickle can name any function, which Python then imports and calls. Here a name is looked up in a
short table of stand-ins instead, and any other is refused. NumPy's own constructors are not in that
table, because they can be made to take a file's bytes for pointers.
"""

import io
import pickle
import pickletools
import re
from typing import Any

import numpy as np


class PickledCodeError(pickle.UnpicklingError):
    """A pickle names a function or class that plain data does not need. The message is its name."""


class _PickledDtype:
    """Stands in for `numpy.dtype`, and keeps the code of a simple type, such as "<i8"."""

    def __init__(self, code: str, *_: object) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code  # the byte order


class _PickledArray:
    """Stands in for a `numpy.ndarray` of Python objects, and keeps them as a list."""

    def __init__(self, *_: object) -> None:
        self.items: list[Any] = []

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, _, _, self.items = state
        if not isinstance(self.items, list) or shape != (len(self.items),):
            raise PickledCodeError("numpy.ndarray")


def _scalar(dtype: _PickledDtype, data: bytes) -> Any:
    """Return a NumPy number or string as Python's own."""
    if not re.fullmatch(r"[<>|=][biufU][0-9]+", dtype.code):
        raise PickledCodeError("numpy.dtype")
    return np.frombuffer(data, dtype.code)[0].item()


def _bytes(text: str, _: str) -> bytes:
    """Return bytes that the oldest protocols have written as text."""
    return text.encode("latin-1")


def _no_frequency(*_: object) -> None:
    """Drop the frequency of an index of times, which its values do not depend on."""


_STAND_INS = {
    "numpy.dtype": _PickledDtype,
    "numpy.ndarray": _PickledArray,
    "numpy._core.multiarray._reconstruct": _PickledArray,
    "numpy._core.multiarray.scalar": _scalar,
    "_codecs.encode": _bytes,
}


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "pandas._libs.tslibs.offsets":
            return _no_frequency
        full_name = f"{module}.{name}".replace("numpy.core.", "numpy._core.")
        if full_name not in _STAND_INS:
            raise PickledCodeError(full_name)
        return _STAND_INS[full_name]


def loads(data: bytes, **options: Any) -> Any:
    """Return numbers, text, their containers or a vector of them, as `pickle.loads` would."""
    # Python makes room for every slot of the memo up to the one that a pickle names.
    for code, slot, _ in pickletools.genops(data):
        if code.name.endswith("PUT") and isinstance(slot, int) and slot > len(data):
            raise PickledCodeError("an oversized memo")
    value = _PlainUnpickler(io.BytesIO(data), **options).load()
    if isinstance(value, _PickledArray):
        return np.fromiter(value.items, object, len(value.items))
    return value
