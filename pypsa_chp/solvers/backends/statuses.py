"""How a solve by one of linopy's solvers ended.

linopy's termination condition is wrong in places: it calls Gurobi's solution limit optimal, and
CPLEX's time limit infeasible. The solver's own status therefore comes first.
"""

from __future__ import annotations

import re
from typing import Literal

# "undefined" is GLPK's word for an infeasible problem, an unbounded one and its own failure alike.
Ending = Literal[
    "optimal",
    "suboptimal",
    "limit",
    "infeasible",
    "unbounded",
    "infeasible_or_unbounded",
    "undefined",
    "interrupted",
    "failed",
]

# What the numbers mean by which these solvers report an early end.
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
_BEGINNINGS: dict[str, Ending] = {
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
_CONDITIONS: dict[str, Ending] = {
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


def ending_of(solver: str, condition: str, status: object) -> tuple[Ending, str]:
    """Return the ending and words for it, from linopy's condition and the solver's own status."""
    words = str(status).strip() or condition
    if words.lstrip("-").isdigit():
        words = _CODES.get(solver, {}).get(words, f"status {words}, {condition}")
    if words == "gaplimit":
        return "optimal", words
    if re.search("limit|stopped", words, re.IGNORECASE):
        return "limit", words
    for beginning, ending in _BEGINNINGS.items():
        if words.lower().startswith(beginning):
            return ending, words
    return _CONDITIONS.get(condition, "failed"), words
