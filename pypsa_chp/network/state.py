"""The state of units and storage before a window."""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.network.window import Window


def status_history(window: Window, component: str, length: int) -> Array:
    """Return the status 1, 2, ... snapshots back: stored results first, then the attributes."""
    first = int(window.positions[0])
    solved = 0 if window.n.c[component].dynamic["status"].empty else min(first, length)
    up, down = (window.static(component, f"{a}_time_before")[..., None] for a in ("up", "down"))
    lag = np.arange(1, length - solved + 1)
    before = np.where(down > 0, lag > down, lag <= up).astype(float)
    if not solved:
        return before
    stored = window.series(component, "status", first - 1 - np.arange(solved))
    return np.concatenate([stored, before], axis=2)


def dispatch_before(window: Window, component: str, was_on: Array) -> Array:
    """Return the output from which the first ramp starts; NaN leaves that ramp free."""
    attribute = "p" if component == "Generator" else "p0"
    first = int(window.positions[0])
    if first and not window.n.c[component].dynamic[attribute].empty:
        return window.series(component, attribute, np.array([first - 1]))[..., 0]
    return np.where(was_on, window.static(component, "p_init").astype(float), 0.0)
