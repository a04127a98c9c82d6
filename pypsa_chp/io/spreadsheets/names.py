"""Carry text through PyPSA's import unchanged.

PyPSA lets pandas guess types, so the name "007" would become "7", and "NA" would go missing. Such
text gets a prefix for the import, which is removed from the network afterwards.
"""

import re
from typing import Any

import pandas as pd
import pypsa

from pypsa_chp.io.spreadsheets.notation import PLAIN_NUMBER
from pypsa_chp.network import versions

_PREFIX = "\ue000"  # a character for private use, which is in no alphabet
# A superset of the words that pandas reads as missing or as a boolean.
_KEYWORD = re.compile(r"true|false|none|null|<na>|n/?a|-nan|#n/?a.*|-?1\.#.*", re.IGNORECASE)


def protect(text: str) -> str:
    """Return text in a form that pandas reads as text."""
    is_at_risk = text and (PLAIN_NUMBER.fullmatch(text) or _KEYWORD.fullmatch(text))
    return _PREFIX + text if is_at_risk else text


def restore(n: pypsa.Network) -> None:
    """Undo `protect` in the names and the text attributes of all components."""
    for c in n.components.values():
        if c.static.empty:
            continue
        static = c.static
        static.index = _restored(static.index)
        for attribute, dtype in static.dtypes.items():
            if pd.api.types.is_string_dtype(dtype) and any(map(_is_protected, static[attribute])):
                static[attribute] = static[attribute].map(_original).astype(dtype)
        for table in (*c.dynamic.values(), *versions.curves(c).values()):
            table.columns = _restored(table.columns)


def _restored(labels: pd.Index) -> pd.Index:
    if not any(map(_is_protected, labels.get_level_values(0))):
        return labels
    if isinstance(labels, pd.MultiIndex):
        return labels.set_levels(_restored(labels.levels[0]), level=0)
    return labels.map(_original).astype(labels.dtype)


def _is_protected(value: Any) -> bool:
    return isinstance(value, str) and value.startswith(_PREFIX)


def _original(value: Any) -> Any:
    return value.removeprefix(_PREFIX) if isinstance(value, str) else value
