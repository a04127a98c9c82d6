"""The model of all snapshots of a run, kept as small as its windows and its settlement allow.

PyPSA states each limit on a variable as a row, so nine in ten rows have a single entry. Over a year
they take more memory than the rest of the run.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pypsa_chp.arrays import ABSENT, SYSTEM
from pypsa_chp.network.model.formulation import Formulation, formulate
from pypsa_chp.network.window import Window
from pypsa_chp.options import Options
from pypsa_chp.rolling.coupling import coupling_rows
from pypsa_chp.rolling.cut_model import ModelCutter
from pypsa_chp.solvers.presolve import absorb_singletons


@dataclass(frozen=True)
class WholeModel:
    """The run's model without the edits of `extra_functionality`, which sees single windows alone.

    Only a coupled run keeps all of PyPSA's rows, since its windows replace some of them by name.
    Any other has lost linopy's constraints, and keeps its variables to write the schedule back.
    """

    formulation: Formulation
    additions: list[str]  # as in `Formulation`
    is_coupled: bool  # whether the windows have coupling constraints, which this model lacks
    cutter: ModelCutter | None  # of the windows' models; None if PyPSA must build them

    @classmethod
    def of(cls, window: Window, options: Options, *, validate: bool) -> WholeModel:
        whole = formulate(window, options.model_options.unedited, validate=validate)
        additions = whole.additions
        if whole.edits is not None or coupling_rows(whole).any():
            return cls(whole, additions, is_coupled=True, cutter=None)
        whole = _with_limits_as_bounds(whole, has_reserves=bool(options.reserves))
        cutter = ModelCutter.of(whole)
        whole.release_constraints()
        return cls(whole, additions, is_coupled=False, cutter=cutter)


def _with_limits_as_bounds(whole: Formulation, *, has_reserves: bool) -> Formulation:
    """Turn private rows with one entry into bounds, and drop those that limit nothing.

    `build_market` does the same, so the market stays as it is. Reserve is added to copies of the
    limits on output, so with reserves those remain rows.
    """
    program, output_limits = whole.program, whole.output_limits if has_reserves else []
    is_needed = np.append(whole.row_owner == SYSTEM, False)
    for limits in output_limits:
        is_needed[limits.rows] = True
    is_needed = is_needed[:ABSENT]
    is_free = np.isinf(program.row_lower) & np.isinf(program.row_upper)
    program, is_bound = absorb_singletons(program, keep=is_needed | is_free)
    rows = np.flatnonzero(is_needed | ~(is_free | is_bound))
    position = np.full(program.n_rows + 1, ABSENT)
    position[rows] = np.arange(len(rows))
    program, built = program.select_rows(rows), whole.built
    return replace(
        whole,
        program=program,
        row_owner=whole.row_owner[rows],
        row_branch=whole.row_branch[rows],
        voltage_law=None if whole.voltage_law is None else whole.voltage_law[rows],
        output_limits=[replace(limits, rows=position[limits.rows]) for limits in output_limits],
        labelled=replace(
            built, program=program, row_labels=built.row_labels[rows], row_of=position[built.row_of]
        ),
    )
