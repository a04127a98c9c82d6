"""All that differs between the supported versions of PyPSA and linopy.

Other modules ask here, and never look at a version themselves. A release that is newer than those
in `TESTED` is taken to be like the newest of them, which `oracles/probe.py` then checks.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import linopy
import numpy as np
import pandas as pd
import pypsa
from packaging.version import Version

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.network.components import COMMITTABLE, RAMPS

if TYPE_CHECKING:
    from pypsa_chp.network.window import Window

# The pairs of PyPSA's and linopy's versions on which the tests have passed, oldest first.
TESTED = (("1.2.4", "0.8.0"), ("1.3.0", "0.9.1"), ("1.4.0", "0.10.1"))

_RELEASE = Version(pypsa.__version__).release
_BEFORE_1_3, _BEFORE_1_4 = _RELEASE < (1, 3), _RELEASE < (1, 4)

HAS_CURVES = not _BEFORE_1_3
# Whether the units' history is read as by `earlier_history`.
HAS_EARLIER_HISTORY = _BEFORE_1_4
# The stored status of a plant without commitment. At 0, PyPSA 1.2 starts its ramp as if from off.
STATUS_WITHOUT_COMMITMENT = 1.0 if _BEFORE_1_3 else 0.0
# The consistency checks whose failure is an error.
STRICT_CHECKS = ["unknown_buses", *(() if _BEFORE_1_3 else ("maintenance", "phase_shift_bounds"))]
# What becomes of a unit with both `up_time_before` and `down_time_before`, for a warning.
WITH_BOTH_TIMES = "initially on, yet bound by its time off" if _BEFORE_1_4 else "initially off"

# The names of stored curves: a variable in NetCDF, and a table in the other formats.
_STORED_CURVE = re.compile(r"\w+_pw_\w+|.+-pw|/\w+_p/\w+")


def installed() -> tuple[str, str]:
    """Return the versions of PyPSA and of linopy."""
    return pypsa.__version__, linopy.__version__


# The model


def modelled_snapshots(n: pypsa.Network) -> pd.Index:
    """Return the snapshots of `n.model`, with their labels in `n.snapshots`."""
    return model_labels(n) if _BEFORE_1_3 else n.optimize._window.network_index


def model_labels(n: pypsa.Network) -> pd.Index:
    """Return the snapshots of `n.model`, with the labels of its dimension "snapshot"."""
    if _BEFORE_1_3:
        return n.model.parameters.snapshots.to_index()
    return n.optimize._window.model_index


def model_parts(n: pypsa.Network) -> list[Any]:
    """Return the objects that `create_model` leaves on a network."""
    return [n._model] if _BEFORE_1_3 else [n._model, n._optimize_window]


def with_named_snapshots(n: pypsa.Network) -> pypsa.Network:
    """Give a copy back the name of its (period, timestep) index, which is needed before 1.4."""
    if _BEFORE_1_4 and n.has_periods:
        tables = [table for c in n.components.values() for table in c.dynamic.values()]
        for index in (n.snapshots, *(table.index for table in tables)):
            index.name = "snapshot"
    return n


def scaling(item: Any) -> Array:
    """Return the factors by which linopy scales some rows or the objective; 1 before 0.10."""
    return np.asarray(item.scaling if hasattr(type(item), "scaling") else 1.0)


def column_scaling(matrices: Any) -> Array:
    """Return the factor by which linopy scales each column; 1 before 0.10."""
    return getattr(matrices, "var_scaling", np.ones(len(matrices.vlabels)))


# Inputs that an earlier PyPSA lacks


def curves(component: Any) -> dict[str, pd.DataFrame]:
    """Return a component's tables of piecewise curves, by attribute."""
    return component.piecewise if HAS_CURVES else {}


def require_curves(holder: str) -> None:
    """Refuse piecewise curves if PyPSA has none. `holder` names what has them."""
    if not HAS_CURVES:
        raise _too_old(f"{holder} has piecewise curves", "1.3")


def check_stored_curves(path: object, names: Iterable[str]) -> None:
    """Refuse a file whose curves PyPSA would drop, given the names of its tables or variables."""
    if any(map(_STORED_CURVE.fullmatch, names)):
        require_curves(str(path))


def check_attributes(window: Window) -> None:
    """Refuse the inputs of a later PyPSA, which the installed one would ignore or misread."""

    def refuse(component: str, flags: Array, what: str, since: str) -> None:
        if len(names := window.names(component)[flags]):
            raise _too_old(f"{component} {listing(map(repr, names))} has {what}", since)

    def has_series(component: str, attribute: str) -> Array:
        table = window.n.c[component].dynamic.get(attribute, pd.DataFrame())
        return window.names(component).isin(table.columns.get_level_values(-1))

    for component in COMMITTABLE if _BEFORE_1_4 else ():
        for cost in ("start_up_cost", "shut_down_cost"):
            refuse(component, has_series(component, cost), f"a series of {cost}", "1.4")
    if _BEFORE_1_3:
        for component in COMMITTABLE:
            refuse(component, window.flagged(component, "maintainable"), "maintenance", "1.3")
        low, high = (window.series("Transformer", f"phase_shift_{a}") for a in ("min", "max"))
        varies = (low < high).any(axis=(0, 2)) | has_series("Transformer", "phase_shift")
        refuse("Transformer", varies, "a phase shift that varies", "1.3")


def check_inactive_branches(names: pd.Index) -> None:
    """Refuse these inactive branches on loops, if PyPSA leaves them in the voltage law."""
    if _BEFORE_1_4 and len(names):
        raise PricingError(
            f"PyPSA {pypsa.__version__} keeps the inactive {listing(names)} in Kirchhoff's voltage "
            "law, which forces its buses to the same angle and blocks flows on its loops. Remove "
            "it from the network, or use PyPSA 1.4 or later."
        )


def _too_old(cause: str, since: str) -> PricingError:
    return PricingError(
        f"{cause}, which PyPSA {pypsa.__version__} cannot model. Price it with PyPSA {since} or "
        "later, if need be from a second environment."
    )


# The units' history


def earlier_history(window: Window, component: str, length: int) -> tuple[Array, ...]:
    """Read the fields of `UnitHistory` as PyPSA does before 1.4, from `length` snapshots.

    After the network's first snapshot it looks at stored statuses alone, and takes a missing one
    as neither on nor off. It caps the time on at `min_up_time` before it asks whether that is
    zero, so a running unit without a minimum time counts as off, though not for its first ramp.
    """
    min_up, min_down, up, down = (
        window.static(component, a).astype(float)
        for a in ("min_up_time", "min_down_time", "up_time_before", "down_time_before")
    )
    ramp_status, first = 1.0 * (up > 0), window.span.start
    if first:
        status = window.series(component, "status", first - 1 - np.arange(min(first, length)))
        up = np.minimum(_leading_ones(np.nan_to_num(status)), min_up)
        down = np.minimum(_leading_ones(1.0 * (status == 0)), min_down)
        if not window.n.c[component].dynamic["p" if component == "Generator" else "p0"].empty:
            is_read = window.flagged(component, "committable") | _BEFORE_1_3
            ramp_status = np.where(is_read, np.nan_to_num(status[..., 0], nan=1.0), 1.0)
    up_left, down_left = (np.floor(a - b) * (b != 0) for a, b in ((min_up, up), (min_down, down)))
    return 1.0 * (up != 0), ramp_status, up_left, down_left, np.ones(up.shape, dtype=bool)


def _leading_ones(values: Array) -> Array:
    """Count the ones with which the last axis begins."""
    is_leading = np.cumsum(values, axis=-1) == 1 + np.arange(values.shape[-1])
    return (values * is_leading).sum(axis=-1)


def ramps_from_off(window: Window, component: str) -> Array:
    """Flag the plants without commitment whose first ramp PyPSA starts as if they were off.

    Their first rows then depend on whether the model has any committable.
    """
    if not _BEFORE_1_4:
        return np.zeros(len(window.names(component)), dtype=bool)
    has_ramps = ~np.isnan([window.series(component, a)[..., 0] for a in RAMPS]).all(axis=0)
    is_off = earlier_history(window, component, 1)[1] != 1
    return (has_ramps & is_off).any(axis=0) & ~window.flagged(component, "committable")


def warn_of_history(window: Window, *, rolling: bool) -> None:
    """Warn where PyPSA before 1.4 begins a later window otherwise than the one before it ended."""
    is_later = window.span.start > 0
    for component in window.present(COMMITTABLE) if _BEFORE_1_4 and (is_later or rolling) else ():
        committable = window.flagged(component, "committable")
        attributes = "start_up_cost", "shut_down_cost", "min_down_time"
        matters = committable & np.any([window.flagged(component, a) for a in attributes], axis=0)
        is_unsolved = is_later and window.n.c[component].dynamic["status"].empty
        flags_by_text = {
            "takes a running unit without a min_up_time as off when a window begins. Set "
            "min_up_time to 1": matters & ~window.flagged(component, "min_up_time"),
            "takes every unit as off after snapshots without results, whatever its "
            "up_time_before. Solve the snapshots in order": matters & is_unsolved,
            "starts a window's ramp as if this plant had been off. Set its stored status to "
            "1": ramps_from_off(window, component) & is_later,
        }
        for text, flags in flags_by_text.items():
            if len(names := window.names(component)[flags]):
                warn(
                    f"{component} {listing(map(repr, names))}: PyPSA {pypsa.__version__} {text}, "
                    "or use PyPSA 1.4 or later."
                )
