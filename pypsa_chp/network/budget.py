"""Estimate the memory that a model will take, and refuse one that would not fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_chp import memory
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.checks import demand
from pypsa_chp.network.components import PARTICIPANTS
from pypsa_chp.network.window import Window

# Bytes, fitted to the peak memory of the benchmark's cases.
PARTICIPANT_CELL = 1200
BRANCH_CELL = 1500
CYCLE_TERM = 8
SECURITY_ROW = 700
DOUBLE = 8


def require_memory(window: Window, branches: Branches, *, cycles: bool, security_rows: int) -> None:
    """`cycles` and `security_rows` say what PyPSA is to write of the grid."""
    parts = dict(_parts(window, branches, cycles, security_rows))
    cause, remedy = max(parts, key=lambda part: parts[part])
    memory.require(sum(parts.values()), f"This market, most of all {cause},", remedy)


def _parts(
    window: Window, branches: Branches, cycles: bool, security_rows: int
) -> Iterator[tuple[tuple[str, str], float]]:
    cases = len(branches.topology)
    fewer = "Price fewer snapshots at a time, with `snapshots`."
    participants = sum(len(window.names(component)) for component in PARTICIPANTS)
    size = cases * (PARTICIPANT_CELL * participants + BRANCH_CELL * len(branches))
    yield (f"its {participants + len(branches):,} components in {cases:,} snapshots", fewer), size

    if cycles:
        loops = max(len(branches) - len(window.names("Bus")) + 1, 0)
        yield (
            (
                "PyPSA's rows for the voltage law",
                f"They are built for extra_functionality. {fewer}",
            ),
            CYCLE_TERM * loops * len(branches),
        )
    yield (
        (
            "PyPSA's rows for the outages",
            "They are built for extra_functionality. Use s_emergency "
            "and overload_cost instead of editing them, or list fewer contingencies.",
        ),
        SECURITY_ROW * security_rows,
    )
    if branches.has_outages:
        # A limit above all the load never gets its row of outage factors.
        load = np.abs(demand(window)).sum(axis=1).max()
        limits = np.where(np.isnan(branches.emergency), branches.rating, branches.emergency)
        limited = int(np.count_nonzero(limits.min(axis=0) < load))
        outages = sum(len(topology.lost) for topology in branches.topologies)
        yield (
            (
                f"the factors of {limited:,} branches under {outages:,} outages",
                "List fewer contingencies, or set s_nom to inf where it cannot bind.",
            ),
            2 * DOUBLE * limited * outages,
        )
