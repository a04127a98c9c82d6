"""Short digests of a network's inputs and results over some snapshots.

Unlike a checkpoint's fingerprint, they are the same after a trip through PyPSA's files, which drop
whatever has its default value and may round numbers to single precision.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.network.branches import LIMIT_COLUMNS
from pypsa_chp.network.components import BRANCHES, LEVELS, PARTICIPANTS
from pypsa_chp.network.solution import stored_values
from pypsa_chp.network.starts import STEP_COLUMN
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import CONSISTENCY

# Inputs that no optimisation reads, and those that only a constraint over carriers does.
_UNREAD = re.compile(
    r"name|control|q_set|v_mag_.*|unit|location|color|nice_name|weight|terrain_factor|y|g|b"
)
_COMPONENTS = (*PARTICIPANTS, *BRANCHES, "Bus", "Load", "GlobalConstraint", "Carrier")


def _digest(parts: Iterator[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "biuf":
            with np.errstate(over="ignore"):
                numbers = part.astype(np.float32) + np.float32(0)
            digest.update(np.where(np.isnan(numbers), np.float32(np.nan), numbers).tobytes())
        else:
            digest.update(repr([str(item) for item in np.ravel(part)]).encode())
    return digest.hexdigest()[:16]


def results_digest(window: Window) -> str:
    """Sum up the stored dispatch and storage levels. Components that stood idle do not count."""

    def parts() -> Iterator[Any]:
        for component, attribute in (*((c, "p") for c in PARTICIPANTS), *LEVELS.items()):
            if len(window.names(component)):
                values = np.nan_to_num(stored_values(window, component, attribute))
                busy = values.any(axis=(0, 2))
                if busy.any():
                    yield from (window.names(component)[busy], values[:, busy])

    return _digest(parts())


def inputs_digest(window: Window, *, own_rows: bool) -> str:
    """Sum up what the model is built from, but for the initial storage levels.

    With `own_rows`, the user's function may read any column, so all of them count.
    """
    by_carrier = own_rows or len(window.names("GlobalConstraint")) > 0

    def parts() -> Iterator[Any]:
        yield from (window.snapshots.to_flat_index().map(str), window.probability)
        yield from (window.weighting, window.hours("stores"), window.hours("generators"))
        for component in _COMPONENTS if by_carrier else _COMPONENTS[:-1]:
            if len(window.names(component)):
                yield from (component, window.names(component))
                for attribute in _read_attributes(window, component, by_carrier, own_rows):
                    yield from _attribute(window, component, attribute)
                for attribute, curve in sorted(window.n.c[component].piecewise.items()):
                    if not curve.empty:
                        yield from (attribute, curve.sort_index(axis=1).to_numpy(float))

    return _digest(parts())


def _read_attributes(window: Window, component: str, by_carrier: bool, own_rows: bool) -> list[str]:
    c = window.n.c[component]
    inputs = set(c.defaults.index[c.defaults["status"].str.startswith("Input")])
    custom = {a for a in c.static.columns if isinstance(a, str) and a not in c.defaults.index}
    steps = [a for a in (*custom, *c.dynamic) if STEP_COLUMN.fullmatch(a)]
    own_columns = LIMIT_COLUMNS if component in BRANCHES else steps
    if not own_rows and component != "Carrier":
        custom = {a for a in custom if a.startswith("nom_") or a in own_columns}
    unread = {f"{level}_initial" for level in LEVELS.values()}
    unread |= {"x"} if component == "Bus" else set() if by_carrier else {"carrier"}
    read = (inputs | custom).intersection(c.static.columns) - unread
    read |= {a for a in own_columns if a in c.dynamic}
    return sorted(a for a in read if not _UNREAD.fullmatch(a))


def _attribute(window: Window, component: str, attribute: str) -> Iterator[Any]:
    """Yield an attribute's first values and those that vary in time; nothing for the default."""
    c = window.n.c[component]
    values = window.static(component, attribute) if attribute in c.static else np.array(np.nan)
    default = c.defaults["default"].get(attribute, np.nan)
    if attribute in c.dynamic and not c.dynamic[attribute].empty:
        series = window.series(component, attribute)
        values = series[..., 0]
        steady = np.isclose(series, series[..., :1], CONSISTENCY / 10, 0, equal_nan=True)
        if (varying := ~steady.all(axis=2)).any():
            yield from (attribute, varying, series[varying])
    try:
        values = values if isinstance(default, str) else values.astype(float)
    except (TypeError, ValueError):
        values = values.astype(object)
    unset = pd.isna(values)
    if not (unset if pd.isna(default) else unset | (values == default)).all():
        yield from (attribute, values if values.dtype == float else np.where(unset, "", values))
