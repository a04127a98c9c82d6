"""Read the termination status of one of linopy's solvers.

linopy's termination condition is wrong in places: it calls Gurobi's solution limit optimal, and
CPLEX's time limit infeasible. The solver's own status therefore comes first.
"""

from __future__ import annotations

import re
from typing import Literal

from pypsa_chp.solvers.program import Status

# "undefined" is GLPK's word for an infeasible problem, an unbounded one and its own failure alike.
Termination = Literal[
    Status, "suboptimal", "infeasible_or_unbounded", "undefined", "interrupted", "failed"
]

# The meanings of the numbers by which these solvers report an early end.
_CODES = {
    "gurobi": {
        "6": "cutoff limit",
        "7": "iteration limit",
        "8": "node limit",
        "9": "time limit",
        "10": "solution limit",
        "12": "numerical trouble",
        "15": "objective limit",
        "16": "work limit",
        "17": "memory limit",
    },
    "copt": {"5": "numerical trouble", "6": "node limit", "8": "time limit", "10": "aborted"},
}
# How the statuses of CBC, CPLEX and GLPK begin that linopy misreads or does not know.
_PREFIXES: dict[str, Termination] = {
    "aborted": "interrupted",
    "infeasible or unbounded": "infeasible_or_unbounded",
    "integer infeasible or unbounded": "infeasible_or_unbounded",
    "integer infeasible": "infeasible",
    "integer empty": "infeasible",
    "infeasible (final)": "infeasible",
    "unbounded": "unbounded",
    "undefined": "undefined",
    "integer undefined": "undefined",
    "integer non-optimal": "limit",
    "infeasible (intermediate)": "limit",
    "feasible": "limit",
}
# linopy's termination conditions, which count where the solver's own status decides nothing.
_CONDITIONS: dict[str, Termination] = {
    "optimal": "optimal",
    "suboptimal": "suboptimal",
    "imprecise": "suboptimal",
    "time_limit": "limit",
    "iteration_limit": "limit",
    "terminated_by_limit": "limit",
    "resource_interrupt": "limit",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasible_or_unbounded": "infeasible_or_unbounded",
    "user_interrupt": "interrupted",
}


def termination_of(solver: str, condition: str, status: object) -> tuple[Termination, str]:
    """Return how a solve ended, and the solver's words for that.

    `condition` is linopy's termination condition, and `status` the solver's own, a text or a code.
    """
    words = str(status).strip() or condition
    if words.lstrip("-").isdigit():
        words = _CODES.get(solver, {}).get(words, f"status {words}, {condition}")
    if words == "gaplimit":  # SCIP has reached the gap that was asked for
        return "optimal", words
    if re.search("limit|stopped", words, re.IGNORECASE):
        return "limit", words
    for prefix, termination in _PREFIXES.items():
        if words.lower().startswith(prefix):
            return termination, words
    return _CONDITIONS.get(condition, "failed"), words
