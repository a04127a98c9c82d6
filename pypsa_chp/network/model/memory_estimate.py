"""Estimate the memory that a model will take, and refuse one that would not fit."""

from __future__ import annotations

import numpy as np

from pypsa_chp import memory
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.components import COMMITTABLE, PARTICIPANTS
from pypsa_chp.network.data.loads import demand
from pypsa_chp.network.window import Window

# Bytes, fitted to the peak memory of the benchmarks. A cell is one component in one case.
PARTICIPANT_CELL = 1800
UNIT_ROWS_CELL = 12_000  # PyPSA's own rows for a committable
BRANCH_CELL = 700
CYCLE_TERM = 35  # PyPSA multiplies every flow into every cycle
SECURITY_ROW = 1200
PAIR_OF_BRANCHES = 24  # PyPSA's dense PTDF and LODF
LODF_ENTRY = 16

FEWER = "Price fewer snapshots at a time, with `snapshots`."
FEWER_OUTAGES = "List fewer contingencies, or set s_nom to inf where it cannot bind."
FOR_FUNCTION = "They are built only for extra_functionality."
USE_COLUMNS = (
    "Pass contingencies=True, and use s_emergency and overload_cost instead of editing them."
)


def require_memory(
    window: Window, branches: Branches, *, unit_rows: bool, cycles: bool, outage_rows: int | None
) -> None:
    """Refuse a model that would not fit in the free memory, and name its largest part.

    The keywords say what PyPSA is to write: the rows of all committables, the voltage law, and so
    many rows for outages. With None for those, it does not compute its dense LODF either.
    """
    cases, count = len(branches.topology), len(branches)
    participants = sum(len(window.names(component)) for component in PARTICIPANTS)
    name = f"its {participants + count:,} components in {cases:,} snapshots"
    # Each part has its bytes, its name, and a remedy.
    parts = [(cases * (PARTICIPANT_CELL * participants + BRANCH_CELL * count), name, FEWER)]
    if branches.has_outages:
        # A limit above the total load cannot bind, so its branch never gets its row of the LODF.
        load = np.abs(demand(window)).sum(axis=1).max()
        limits = np.where(np.isnan(branches.emergency), branches.rating, branches.emergency)
        limited = int(np.count_nonzero(limits.min(axis=0) < load))
        outages = sum(len(topology.lost) for topology in branches.topologies)
        name = f"the factors of {limited:,} branches under {outages:,} outages"
        parts.append((LODF_ENTRY * limited * outages, name, FEWER_OUTAGES))
    remedy = f"{FOR_FUNCTION} {FEWER}" if unit_rows else FEWER
    if unit_rows:
        units = sum(int(window.flagged(c, "committable").sum()) for c in COMMITTABLE)
        name = f"PyPSA's rows for {units:,} committables"
        parts.append((UNIT_ROWS_CELL * cases * units, name, remedy))
    if cycles:
        loops = max(count - len(window.names("Bus")) + 1, 0)
        name = "PyPSA's rows for the voltage law"
        parts.append((CYCLE_TERM * cases * loops * count, name, remedy))
    if outage_rows is not None:
        size = SECURITY_ROW * outage_rows + PAIR_OF_BRANCHES * count**2
        parts.append((size, "PyPSA's rows for the outages", f"{FOR_FUNCTION} {USE_COLUMNS}"))
    _, name, remedy = max(parts, key=lambda part: part[0])
    memory.require(sum(size for size, _, _ in parts), f"This market, most of all {name},", remedy)
