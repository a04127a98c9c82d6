"""Find PyPSA's rows that limit a participant's output, and so the reserve that it can hold."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pypsa_chp.arrays import Array
from pypsa_chp.network.components import PROVIDERS
from pypsa_chp.network.model.extract import LabelledProgram, positions_by_name
from pypsa_chp.network.window import Window

# By kind of limit, the names of PyPSA's constraints after "<component>-".
_KINDS = {
    "upper": r"(fix|ext|com|com-mod)-p-upper|com-ext-p-upper-(bigM|cap)",
    "lower": r"(fix|ext|com|com-mod|com-ext)-p-lower(-nonneg)?",
    "ramp-up": r"p-ramp_limit_up(-(run|start)-bigM)?",
    "ramp-down": r"p-ramp_limit_down(-run-bigM)?",
    "stop": r"p-ramp_limit_down-shut-bigM",  # of extendable committables alone
    "discharge": r"(fix|ext)-p_dispatch-upper",
    "charge": r"(fix|ext)-p_store-upper",
    "empty": r"(fix|ext)-state_of_charge-lower",
    "full": r"(fix|ext)-state_of_charge-upper",
}


@dataclass(frozen=True)
class OutputLimits:
    """The rows of one of PyPSA's constraints, and which kind of limit they state."""

    component: str
    kind: str
    rows: Array  # by (scenario, name, snapshot), or ABSENT


def find_output_limits(window: Window, labelled: LabelledProgram) -> list[OutputLimits]:
    limits = []
    for name, constraint in window.n.model.constraints.items():
        component, _, rest = name.partition("-")
        for kind, pattern in _KINDS.items() if component in PROVIDERS else ():
            if re.fullmatch(pattern, rest):
                rows = positions_by_name(window, component, constraint.labels, labelled.row_of)
                limits.append(OutputLimits(component, kind, rows))
    return limits
