"""PyPSA's own rows for outages, which only a user's function can make necessary.

This package adds the limits after outages as lazy constraints. But `extra_functionality` may edit
the rows that PyPSA's security-constrained model has for listed outages. It is therefore shown those
rows, or a sample if they are many. If it changes none they are dropped again, and otherwise the
model is rebuilt with all of them.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.data.branches import branch_names
from pypsa_chp.network.window import Window

# The names of those constraints.
SECURITY = re.compile(r"\w+-(fix|ext)-s-(lower|upper)-security-for-(\w+)-outage-.*")
SHOWN_ROWS = 50_000  # beyond so many rows, the function is shown a sample


def outage_names(window: Window, branches: Branches) -> pd.MultiIndex:
    """Return the (component, name) of each branch whose outage counts in any topology."""
    return branch_names(window)[_lost(branches)]


def _lost(branches: Branches) -> Array:
    return np.unique(np.concatenate([topology.lost for topology in branches.topologies]))


def row_count(branches: Branches) -> int:
    """Count PyPSA's rows for all outages: two for each case, branch and outage."""
    return 2 * branches.rating.size * len(_lost(branches))


def shown_outages(window: Window, branches: Branches) -> pd.MultiIndex:
    """Return all outages if their rows are few, else the first of each component in each island.

    PyPSA has one constraint for each such group, so the sample makes all their names exist.
    """
    if row_count(branches) <= SHOWN_ROWS:
        return outage_names(window, branches)
    names, chosen = branch_names(window), []
    for topology in branches.topologies:
        island = topology.ptdf.island[topology.ends[topology.lost, 0]]
        kinds = pd.DataFrame({"component": names.codes[0][topology.lost], "island": island})
        chosen.append(topology.lost[~kinds.duplicated().to_numpy()])
    return names[np.unique(np.concatenate(chosen))]


def constraint_names(window: Window, branches: Branches) -> list[str]:
    """Name the constraints that PyPSA would write for the outages, without the sub-network."""
    return [
        f"{affected}-{kind}-s-{side}-security-for-{lost}-outage"
        for lost in outage_names(window, branches).unique(0)
        for affected in branch_names(window).unique(0)
        for kind in ("fix", "ext")
        for side in ("lower", "upper")
    ]
