"""Decide which of the grid's rows PyPSA writes, and which of them this package replaces.

The PTDF can replace the voltage law, lazy constraints replace the rows for outages, and soft limits
replace the ratings of branches with an `overload_cost`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.grid.branches import Branches
from pypsa_chp.network.components import BRANCHES
from pypsa_chp.network.data.branches import (
    LIMIT_COLUMNS,
    check_outages_are_defined,
    follows_kirchhoff,
    has_own_limits,
    read_branches,
)
from pypsa_chp.network.model import build, outage_rows
from pypsa_chp.network.model.edits import Edits
from pypsa_chp.network.model.extract import LabelledProgram
from pypsa_chp.network.model.identity import Identities
from pypsa_chp.network.model.memory_estimate import require_memory
from pypsa_chp.network.model.ownership import rows_named
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.network.window import Window

LEAST_BRANCHES = 30  # below this, explicit flows are as fast as the PTDF formulation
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
    unedited: Identities | None  # the rows before the function; None, like `edits`, without one

    def named(self, pattern: re.Pattern[str]) -> Array:
        return rows_named(self.window, self.labelled, pattern)

    def are_edited(self, pattern: re.Pattern[str]) -> bool:
        """Tell whether the function changed, added or removed a row with such a name."""
        if self.edits is None or self.unedited is None:
            return False
        rows = self.named(pattern)
        return bool(self.edits.rows[rows].any() or rows.sum() != self.unedited.named(pattern).sum())

    def voltage_law(self) -> Array | None:
        """Flag the rows of the voltage law, or return None if the function edited them."""
        return None if self.are_edited(_VOLTAGE_LAW) else self.named(_VOLTAGE_LAW)


@dataclass(frozen=True)
class GridPlan:
    """How the grid enters one model."""

    branches: Branches
    may_use_ptdf: bool  # whether the PTDF may replace the voltage law
    cycles: bool  # whether PyPSA writes that law
    outages: pd.MultiIndex | None  # those for which PyPSA writes rows
    is_sample: bool  # whether those rows only serve to see what the user's function does

    def create_model(self, window: Window, model_kwargs: Mapping[str, Any]) -> None:
        try:
            build.create_model(window, model_kwargs, cycles=self.cycles, outages=self.outages)
        except PricingError:
            if not self.is_sample:
                raise
            # PyPSA cannot write the outages of some grids, so no function expects their rows.
            build.create_model(window, model_kwargs)

    def apply_extra(self, window: Window, extra: Callable[..., Any]) -> None:
        """Call the user's function. If a look-up in it fails, it may need all rows for outages."""
        try:
            build.apply_extra(window, extra)
        except PricingError as error:
            if self.is_sample and isinstance(error.__cause__, LookupError | ValueError):
                raise OutageRowsNeededError from error
            raise

    def replaced_rows(self, rows: GridRows, row_branch: Array, flow_columns: Array) -> Array:
        """Flag the sample of rows for outages, and the ratings of branches with soft limits.

        `row_branch` is as in `Formulation`, and `flow_columns` runs over (case, branch).
        """
        if self.is_sample and rows.are_edited(outage_rows.SECURITY):
            raise OutageRowsNeededError
        replaced = rows.named(outage_rows.SECURITY) & self.is_sample
        if self.branches.is_soft.any():
            soft_flows = flow_columns[self.branches.is_soft]
            ratings = rows.named(_RATING) & np.isin(row_branch, soft_flows)
            is_edited = rows.edits is not None and rows.edits.rows[ratings].any()
            if is_edited or ratings.sum() != 2 * len(soft_flows):
                raise PricingError(
                    "extra_functionality changed the rating of a branch that has an overload_cost. "
                    "Set its s_max_pu instead, or clear its overload_cost."
                )
            replaced |= ratings
        return replaced


def plan_grid(window: Window, options: ModelOptions, *, all_outages: bool) -> GridPlan:
    """Plan the model of a working copy, and check that it fits in memory.

    With `all_outages`, PyPSA writes the rows for all outages, and they stay in the program.
    """
    branches = read_branches(window, options.contingencies)
    has_function = options.extra_functionality is not None
    may_use_ptdf = len(branches) >= LEAST_BRANCHES and follows_kirchhoff(window, branches)
    is_extendable = any(window.flagged(c, "s_nom_extendable").any() for c in BRANCHES)
    needs_flows = is_extendable or bool(options.model_kwargs.get("transmission_losses"))
    prefers_cycles = needs_flows and len(branches) <= MOST_BRANCHES_IN_CYCLES
    cycles = has_function or not may_use_ptdf or prefers_cycles
    # A function can expect PyPSA's rows only for listed outages, and only if every branch has a
    # reactance: otherwise PyPSA's LODF is NaN.
    is_listed = branches.has_outages and options.contingencies is not True
    has_reactances = all(topology.reactance.all() for topology in branches.topologies)
    is_sample = has_function and is_listed and has_reactances and not all_outages
    n_rows = outage_rows.row_count(branches) if all_outages else 0 if is_sample else None
    require_memory(window, branches, unit_rows=has_function, cycles=cycles, outage_rows=n_rows)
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
