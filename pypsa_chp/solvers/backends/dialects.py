"""Translate a gap, limits and a MIP start into the options of each of linopy's solvers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.solvers.program import Program

CUSTOMARY_GAP = 1e-4  # the relative gap assumed of a solver that is not listed here


@dataclass(frozen=True)
class _Dialect:
    """The names of one solver's options. None where it has no such option, or we know of none."""

    gap: str  # relative
    seconds: str
    nodes: str | None
    mute: Mapping[str, Any] = field(default_factory=dict)  # the settings that switch its log off
    absolute_gap: str | None = None  # a solution this much above the bound is called optimal
    cutoff: str | None = None  # a MILP without a cheaper solution is called infeasible


_DIALECTS = {
    "scip": _Dialect(
        "limits/gap", "limits/time", "limits/totalnodes", {"display/verblevel": 0}, "limits/absgap"
    ),
    "gurobi": _Dialect(
        "MIPGap", "TimeLimit", "NodeLimit", {"OutputFlag": 0}, "MIPGapAbs", "Cutoff"
    ),
    "cplex": _Dialect(
        "mip.tolerances.mipgap",
        "timelimit",
        "mip.limits.nodes",
        absolute_gap="mip.tolerances.absmipgap",
        cutoff="mip.tolerances.uppercutoff",
    ),
    "xpress": _Dialect(
        "miprelstop", "timelimit", "maxnode", {"outputlog": 0}, "mipabsstop", "mipabscutoff"
    ),
    "copt": _Dialect("RelGap", "TimeLimit", "NodeLimit", {"Logging": 0}, "AbsGap"),
    "mosek": _Dialect(
        "MSK_DPAR_MIO_TOL_REL_GAP",
        "MSK_DPAR_OPTIMIZER_MAX_TIME",
        "MSK_IPAR_MIO_MAX_NUM_BRANCHES",
        absolute_gap="MSK_DPAR_MIO_TOL_ABS_GAP",
        cutoff="MSK_DPAR_UPPER_OBJ_CUT",
    ),
    "cbc": _Dialect("ratioGap", "seconds", "maxNodes", {}, "allowableGap", "cutoff"),
    "glpk": _Dialect("mipgap", "tmlim", None),
}
# For solvers that read a MIP start from a file: the option, the file's name, and a variable's line.
_START_FILES = {
    "gurobi": ("warmstart_fn", "start.mst", "x{label} {value!r}"),
    "cbc": ("mipStart", "start.sol", "{label} x{label} {value!r}"),
}


@dataclass(frozen=True)
class SolverCall:
    """A solver with its full options, and the relative gap and time limit that these set."""

    name: str
    options: Mapping[str, Any]
    gap: float
    seconds: float

    @classmethod
    def of(
        cls, name: str, options: Mapping[str, Any], gap: float, time_limit: float, nodes: int | None
    ) -> SolverCall:
        """Add a gap and limits to the user's `options`.

        The user's own gap and node limit prevail, and of two time limits the shorter one does.
        """
        if (dialect := _DIALECTS.get(name)) is None:
            return cls(name, options, max(gap, CUSTOMARY_GAP), np.inf)
        limit = {dialect.nodes: nodes} if dialect.nodes and nodes is not None else {}
        settings = {**dialect.mute, dialect.gap: gap, **limit, **options}
        seconds = float(options.get(dialect.seconds, np.inf))
        if time_limit < seconds:
            settings[dialect.seconds] = seconds = max(int(np.ceil(time_limit)), 1)
        return cls(name, settings, float(settings[dialect.gap]), seconds)

    @property
    def is_known(self) -> bool:
        """Whether we know the names of this solver's options."""
        return self.name in _DIALECTS

    @property
    def absolute_gap(self) -> float:
        """The absolute gap that the options allow a solution which the solver calls optimal."""
        return float(self._given(_DIALECTS[self.name].absolute_gap) or 0) if self.is_known else 0.0

    @property
    def has_cutoff(self) -> bool:
        return self.is_known and self._given(_DIALECTS[self.name].cutoff) is not None

    def _given(self, option: str | None) -> Any:
        """Return an option's value, or None. Several solvers take its name in either case."""
        values = {name.lower(): value for name, value in self.options.items()}
        return None if option is None else values.get(option.lower())

    @property
    def reads_start(self) -> bool:
        """Whether the solver can be given a MIP start, by `starting`."""
        return self.name in _START_FILES

    def starting(self, labels: Array, x: Array, folder: Path) -> SolverCall:
        """Write the MIP start `x` to a file, by linopy's `labels`, and name it in the options."""
        keyword, name, line = _START_FILES[self.name]
        pairs = zip(labels.tolist(), x.tolist(), strict=True)
        (folder / name).write_text("".join(f"{line.format(label=k, value=v)}\n" for k, v in pairs))
        return replace(self, options={keyword: str(folder / name), **self.options})


def with_origin_at(program: Program, start: Array) -> tuple[Program, Array]:
    """Restate a program so that the start is the origin, which solvers try before anything else.

    linopy can pass a start to few of them. A point z stands for `start + sign * z`; the signs are
    returned too. A last, fixed column holds the start's cost, so that a gap keeps its meaning.
    """
    sign = np.where(start >= program.upper, -1.0, 1.0)
    ends = sign * (np.array([program.lower, program.upper]) - start)
    moved = replace(
        program.substituting(start),
        matrix=sp.csr_array(program.matrix @ sp.diags_array(sign)),
        lower=ends.min(axis=0),
        upper=ends.max(axis=0),
        cost=program.cost * sign,
        offset=program.offset,
    )
    return moved.with_columns(np.ones(1), 1.0, program.value(start) - program.offset), sign
