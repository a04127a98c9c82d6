"""Decide how much of the grid PyPSA writes down, and which of its rows give way to ours."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.components import BRANCHES
from pypsa_chp.network.data.branches import (
    LIMIT_COLUMNS,
    branch_columns,
    check_outages_are_defined,
    follows_kirchhoff,
    has_own_limits,
    read_branches,
)
from pypsa_chp.network.design import Design
from pypsa_chp.network.model import build, outage_rows
from pypsa_chp.network.model.edits import Edits
from pypsa_chp.network.model.extract import LabelledProgram
from pypsa_chp.network.model.identity import Identity
from pypsa_chp.network.model.memory_estimate import Written, require_memory
from pypsa_chp.network.model.ownership import rows_named
from pypsa_chp.network.window import Window

LEAST_BRANCHES = 30  # below this, explicit flows are as fast as shift factors
# Where flows stay explicit, PyPSA's cycles solve faster than angles, but take long to build.
MOST_BRANCHES_IN_CYCLES = 1000

_VOLTAGE_LAW = re.compile("Kirchhoff-Voltage-Law")
_RATING = re.compile(r"(Line|Transformer)-(fix|ext)-s-(lower|upper)")


class OutageRowsNeededError(Exception):
    """The user's function works on PyPSA's rows for outages, so it must have them all."""


@dataclass(frozen=True)
class GridRows:
    """The rows of a built model, and what the user's function did to them."""

    window: Window
    labelled: LabelledProgram
    edits: Edits | None
    unedited: Identity | None

    def named(self, pattern: re.Pattern[str]) -> Array:
        return rows_named(self.window, self.labelled, pattern)

    def are_edited(self, pattern: re.Pattern[str]) -> bool:
        if self.edits is None or self.unedited is None:
            return False
        rows = self.named(pattern)
        return bool(self.edits.rows[rows].any() or rows.sum() != self.unedited.named(pattern).sum())


@dataclass(frozen=True)
class GridPlan:
    branches: Branches
    may_use_ptdf: bool  # whether our circuits may stand for the voltage law
    cycles: bool  # whether PyPSA writes that law
    outages: pd.MultiIndex | None  # those for which PyPSA writes rows
    is_sample: bool  # whether those rows only serve to see what the user's function does

    def create_model(self, window: Window, options: Design) -> None:
        try:
            build.create_model(
                window, options.model_kwargs, cycles=self.cycles, outages=self.outages
            )
        except PricingError:
            if not self.is_sample:
                raise
            # PyPSA cannot write the outages of some grids, so no function expects their rows.
            build.create_model(window, options.model_kwargs)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Surround the user's function, which may fail for want of the rows beyond the sample."""
        try:
            yield
        except PricingError as error:
            if self.is_sample and isinstance(error.__cause__, LookupError | ValueError):
                raise OutageRowsNeededError from error
            raise

    def released(
        self, rows: GridRows, row_branch: Array, variable_columns: Mapping[str, Array]
    ) -> Array:
        """Flag the rows that limits on demand replace."""
        if self.is_sample and rows.are_edited(outage_rows.SECURITY):
            raise OutageRowsNeededError
        released = rows.named(outage_rows.SECURITY) & self.is_sample
        if self.branches.is_soft.any():
            soft_flows = branch_columns(rows.window, variable_columns, "s")[self.branches.is_soft]
            ratings = rows.named(_RATING) & np.isin(row_branch, soft_flows)
            is_edited = rows.edits is not None and rows.edits.rows[ratings].any()
            if is_edited or ratings.sum() != 2 * len(soft_flows):
                raise PricingError(
                    "extra_functionality changed the rating of a branch that has an overload_cost. "
                    "Set its s_max_pu instead, or clear its overload_cost."
                )
            released |= ratings
        return released

    def voltage_law(self, rows: GridRows) -> Array | None:
        return None if rows.are_edited(_VOLTAGE_LAW) else rows.named(_VOLTAGE_LAW)


def plan_grid(window: Window, options: Design, *, all_outages: bool) -> GridPlan:
    """Plan the model of a working copy. With `all_outages`, PyPSA writes their rows for good."""
    branches, has_function = (
        read_branches(window, options.contingencies),
        options.extra_functionality is not None,
    )
    may_use_ptdf = len(branches) >= LEAST_BRANCHES and follows_kirchhoff(window, branches)
    needs_flows = bool(options.model_kwargs.get("transmission_losses")) or any(
        window.flagged(component, "s_nom_extendable").any() for component in BRANCHES
    )
    cycles = (
        has_function
        or not may_use_ptdf
        or (needs_flows and len(branches) <= MOST_BRANCHES_IN_CYCLES)
    )
    # PyPSA's own factors are NaN where a branch has no reactance.
    is_listed = options.contingencies is not True and all(
        t.reactance.all() for t in branches.topologies
    )
    is_sample = has_function and branches.has_outages and is_listed and not all_outages
    rows = outage_rows.row_count(branches) if all_outages else 0
    require_memory(window, branches, Written(has_function, cycles, is_sample or all_outages, rows))
    check_outages_are_defined(branches)
    if not all_outages:
        shown = outage_rows.shown_outages(window, branches) if is_sample else None
        return GridPlan(branches, may_use_ptdf, cycles, shown, is_sample)
    if any(has_own_limits(window, column) for column in LIMIT_COLUMNS):
        raise PricingError(
            "extra_functionality changed PyPSA's rows for the outages, which know neither "
            "s_emergency nor overload_cost. Use either those columns or the function."
        )
    outages = outage_rows.outage_names(window, branches)
    return GridPlan(branches.without_outages(), may_use_ptdf, cycles, outages, is_sample=False)
