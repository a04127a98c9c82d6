"""PyPSA's own rows for outages, which only a user's function can make necessary.

Outages are added on demand, but `extra_functionality` may edit PyPSA's rows for listed ones. It
is therefore shown those rows, or a sample if they are many. If it changes none they are released,
and otherwise PyPSA writes them all.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.data.branches import branch_names
from pypsa_chp.network.window import Window

SECURITY = re.compile(r"\w+-(fix|ext)-s-(lower|upper)-security-for-(\w+)-outage-.*")
SHOWN_ROWS = 50_000


def outage_names(window: Window, branches: Branches) -> pd.MultiIndex:
    return branch_names(window)[_lost(branches)]


def _lost(branches: Branches) -> Array:
    return np.unique(np.concatenate([topology.lost for topology in branches.topologies]))


def row_count(branches: Branches) -> int:
    return 2 * branches.rating.size * len(_lost(branches))


def shown_outages(window: Window, branches: Branches) -> pd.MultiIndex:
    """Return all outages if their rows are few, else one for each of PyPSA's constraints."""
    names = branch_names(window)
    if row_count(branches) <= SHOWN_ROWS:
        return outage_names(window, branches)
    chosen = []
    for topology in branches.topologies:
        island = topology.ptdf.island[topology.ends[topology.lost, 0]]
        kinds = pd.DataFrame({"component": names.codes[0][topology.lost], "island": island})
        chosen.append(topology.lost[~kinds.duplicated().to_numpy()])
    return names[np.unique(np.concatenate(chosen))]


def constraint_names(window: Window, branches: Branches) -> list[str]:
    """Name PyPSA's constraints that the outages stand for, whichever sub-network they are in."""
    return [
        f"{affected}-{kind}-s-{side}-security-for-{lost}-outage"
        for lost in outage_names(window, branches).unique(0)
        for affected in branch_names(window).unique(0)
        for kind in ("fix", "ext")
        for side in ("lower", "upper")
    ]
