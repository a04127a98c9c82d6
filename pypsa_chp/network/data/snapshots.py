"""Find the snapshots that the user asks for."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import PricingError, listing


def select_snapshots(n: pypsa.Network, snapshots: Any) -> pd.Index:
    """Return the chosen snapshots as a part of the network's own index.

    Dates without a time select their whole days, as in pandas, and so do months and years. In a
    list that also has times, a date means its midnight.
    """
    if not isinstance(n, pypsa.Network):
        raise PricingError(f"Expected a pypsa.Network, not {type(n).__name__}.")
    if snapshots is None:
        return n.snapshots
    chosen = list(snapshots) if pd.api.types.is_list_like(snapshots) else [snapshots]
    days = []
    for label in chosen:
        if (day := within_date(n.snapshots, label)) is None:
            break
        days.append(day)
    if days and len(days) == len(chosen):
        positions, is_unknown = np.concatenate(days), np.array([not len(day) for day in days])
    else:
        positions = _positions(n.snapshots, chosen)
        is_unknown = positions == ABSENT
    if is_unknown.any():
        unknown = [label for label, lacking in zip(chosen, is_unknown, strict=True) if lacking]
        raise PricingError(f"These snapshots are not in the network: {listing(unknown)}.")
    if not chosen or (np.diff(positions) <= 0).any():
        raise PricingError("`snapshots` must hold at least one snapshot, each once and in order.")
    return n.snapshots[positions]


def within_date(snapshots: pd.Index, label: Any) -> Array | None:
    """Return the positions of the snapshots in a day, a month or a year; None for any other label.

    With investment periods, a date holds in all of them, and a pair (period, date) in that one.
    """
    times, in_period = snapshots.get_level_values(-1), np.True_
    if isinstance(label, tuple) and len(label) == snapshots.nlevels == 2:
        in_period, label = snapshots.get_level_values(0) == label[0], label[1]
    if isinstance(times, pd.DatetimeIndex) and not pd.api.types.is_number(label):
        with suppress(ValueError, AttributeError, OverflowError):
            span = label if isinstance(label, pd.Period) else pd.Period(str(label))
            start, stop = span.start_time, (span + 1).start_time
            if stop - start >= pd.Timedelta(days=1):
                return np.flatnonzero(in_period & (times >= start) & (times < stop))
    return None


def _positions(snapshots: pd.Index, labels: list[Any]) -> Array:
    """Return the position of each label, or ABSENT."""
    try:
        return snapshots.get_indexer(labels) if labels else np.zeros(0, dtype=int)
    except (TypeError, ValueError, AssertionError):
        return np.full(len(labels), ABSENT)
