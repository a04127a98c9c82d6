"""Estimate the memory that a model will take, and refuse one that would not fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pypsa_chp import memory
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.components import COMMITTABLE, PARTICIPANTS
from pypsa_chp.network.data.checks import demand
from pypsa_chp.network.window import Window

# Bytes, fitted to the peak memory of the benchmark's cases. A cell is one component in one case.
PARTICIPANT_CELL = 1800
UNIT_ROWS_CELL = 12_000  # PyPSA's own rows for a committable
BRANCH_CELL = 700
CYCLE_TERM = 35  # PyPSA multiplies every flow into every cycle
SECURITY_ROW = 1200
PAIR_OF_BRANCHES = 24  # PyPSA's dense factors
OUTAGE_FACTOR = 16

FEWER = "Price fewer snapshots at a time, with `snapshots`."
FOR_FUNCTION = "They are built only for extra_functionality."


@dataclass(frozen=True)
class Written:
    """What PyPSA is to write that limits on demand and the thermal oracle could do without."""

    units: bool
    cycles: bool
    factors: bool
    security_rows: int


@dataclass(frozen=True)
class _Part:
    size: float
    name: str
    remedy: str


def require_memory(window: Window, branches: Branches, written: Written) -> None:
    parts = [*_own_parts(window, branches), *_written_parts(window, branches, written)]
    largest, total = max(parts, key=lambda part: part.size), sum(part.size for part in parts)
    memory.require(total, f"This market, most of all {largest.name},", largest.remedy)


def _own_parts(window: Window, branches: Branches) -> Iterator[_Part]:
    cases = len(branches.topology)
    participants = sum(len(window.names(component)) for component in PARTICIPANTS)
    yield _Part(
        cases * (PARTICIPANT_CELL * participants + BRANCH_CELL * len(branches)),
        f"its {participants + len(branches):,} components in {cases:,} snapshots",
        FEWER,
    )
    if branches.has_outages:
        # A limit above all the load never gets its row of outage factors.
        load = np.abs(demand(window)).sum(axis=1).max()
        limits = np.where(np.isnan(branches.emergency), branches.rating, branches.emergency)
        limited = int(np.count_nonzero(limits.min(axis=0) < load))
        outages = sum(len(topology.lost) for topology in branches.topologies)
        yield _Part(
            OUTAGE_FACTOR * limited * outages,
            f"the factors of {limited:,} branches under {outages:,} outages",
            "List fewer contingencies, or set s_nom to inf where it cannot bind.",
        )


def _written_parts(window: Window, branches: Branches, written: Written) -> Iterator[_Part]:
    cases, count = len(branches.topology), len(branches)
    if written.units:
        units = sum(int(window.flagged(c, "committable").sum()) for c in COMMITTABLE)
        name = f"PyPSA's rows for {units:,} committables"
        yield _Part(UNIT_ROWS_CELL * cases * units, name, f"{FOR_FUNCTION} {FEWER}")
    if written.cycles:
        loops = max(count - len(window.names("Bus")) + 1, 0)
        remedy = f"{FOR_FUNCTION} {FEWER}" if written.units else FEWER
        yield _Part(CYCLE_TERM * cases * loops * count, "PyPSA's rows for the voltage law", remedy)
    if written.factors:
        yield _Part(
            SECURITY_ROW * written.security_rows + PAIR_OF_BRANCHES * count**2,
            "PyPSA's rows for the outages",
            f"{FOR_FUNCTION} Pass contingencies=True, and use s_emergency and overload_cost "
            "instead of editing them.",
        )
