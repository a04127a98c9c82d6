"""Compare the user's own `n.model` with the network's data.

The priced model is built anew, so it lacks whatever the user added to `n.model` by hand.
`additions` names those parts by PyPSA's conventions, without building a model. `difference`
compares `n.model` with a new model, to see whether the inputs were edited after the solve.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator

import linopy
import numpy as np
import pandas as pd
import pypsa
from linopy.constants import FACTOR_DIM, TERM_DIM

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import listing, warn
from pypsa_chp.network import private
from pypsa_chp.network.components import ASSETS, GLOBAL_TYPES
from pypsa_chp.network.model.extract import extract_program
from pypsa_chp.network.model.identity import identify
from pypsa_chp.network.window import Window
from pypsa_chp.tolerances import TIGHT

_COMPONENT = "(" + "|".join(ASSETS) + ")"
_CURVE = r"(marginal_cost|capital_cost|p_primary|p\d+)_piecewise.*"
# The constraints that PyPSA derives from the network's data alone.
_DATA_ROWS = re.compile(
    rf"{_COMPONENT}-((fix|ext)-(p|p_dispatch|p_store|state_of_charge|e|s|[pes]_nom)-(lower|upper)"
    r"|com-((ext-|mod-)?p-(lower|upper).*|transition-.*|(up|down)-time|p-before|p-current|partly-.*)"
    r"|maint(-|cap_).*|p-ramp_limit_(up|down).*|v_ang(-var)?-(lower|upper)|energy_balance"
    r"|(p|p_dispatch|p_store|state_of_charge|e|[pes]_nom)_set|[pes]_nom_modularity|e_sum_m(in|ax)"
    rf"|(status|start_up|shut_down)-p(_nom)?-(fixed|variable)-upper|{_CURVE})"
    r"|Bus(-meshed-[\d.]+)?-nodal_balance|Bus-nom_m(in|ax)_.*|Carrier-growth_limit"
    r"|Kirchhoff-Voltage-Law|Generator-order-.*"
)
# These follow from the data too: global constraints, and `add_hull`'s start-up categories.
_ALSO_FROM_DATA = re.compile(rf"GlobalConstraint-.*|{_COMPONENT}-hull-pause-.*")
# Variables that PyPSA limits by rows and never by bounds, and those that it bounds by 0 and 1.
_FREE = re.compile(rf"{_COMPONENT}-(p|p_dispatch|p_store|state_of_charge|e|s|[pes]_nom)")
_SWITCH = re.compile(rf"{_COMPONENT}-(status|start_up|shut_down)")
# Variables whose costs do not come from `_COSTS`.
_CAPACITY = re.compile(rf"{_COMPONENT}-[pes]_nom")
_AUXILIARY = re.compile(rf"{_COMPONENT}-{_CURVE}|Generator-order_.*|objective_constant")
_OF_HULL = re.compile(rf"{_COMPONENT}-(hull|tangent)[-_].*")
# The attribute that gives each variable its cost, in the order of PyPSA's objective.
_COSTS = {
    "p": "marginal_cost",
    "p_dispatch": "marginal_cost",
    "e": "marginal_cost_storage",
    "state_of_charge": "marginal_cost_storage",
    "spill": "spill_cost",
    "status": "stand_by_cost",
    "start_up": "start_up_cost",
    "shut_down": "shut_down_cost",
}


def additions(window: Window, *, edited: bool = True) -> list[str]:
    """Name the constraints, costs and bounds of `n.model` that the network's data do not explain.

    If no function can have `edited` the model, only its constraints are looked at.
    """
    m = private.model(window.n)
    if m is None:
        return []
    table = window.n.c["GlobalConstraint"].static
    listed = table.index.get_level_values("name")[table["type"].isin(GLOBAL_TYPES)]
    known = {f"GlobalConstraint-{name}" for name in listed}
    rows = [
        name
        for name in m.constraints
        if not (name in known or _DATA_ROWS.fullmatch(name) or _OF_HULL.fullmatch(name))
    ]
    if not edited:
        return rows
    costs = [f"costs on {name}" for name in _added_costs(window, m)]
    return rows + costs + [f"bounds on {name}" for name in _added_bounds(m)]


def _added_bounds(m: linopy.Model) -> Iterator[str]:
    """Yield the variables whose bounds are tighter than PyPSA sets them."""
    for name, variable in m.variables.items():
        labels, bounds = variable.labels, (variable.lower, variable.upper)
        lower, upper = (b.broadcast_like(labels).values[labels.values >= 0] for b in bounds)
        if _FREE.fullmatch(name) and np.isfinite([lower, upper]).any():
            yield name
        if _SWITCH.fullmatch(name) and ((lower > 0) | (upper < 1)).any():
            yield name


def _is_added_to_capacity(window: Window, name: str, labels: Array, coefficients: Array) -> bool:
    """Tell whether the objective's terms in a capacity variable cannot all be PyPSA's.

    PyPSA has at most one term for each capacity, scenario and period, and none if the component has
    no investment cost.
    """
    component, capacity = name.split("-")
    periods = len(window.n.periods) if private.is_multi_period(window.n) else 1
    if np.unique(labels, return_counts=True)[1].max(initial=0) > periods * len(window.probability):
        return True
    has_cost = [window.flagged(component, f"{a}_cost") for a in ("capital", "overnight", "fom")]
    is_free = not np.any(has_cost) and not window.static(component, "capital_cost").any()
    is_still_chosen = window.flagged(component, f"{capacity}_extendable").any()
    return bool(coefficients.any() and is_free and is_still_chosen)


def _added_costs(window: Window, m: linopy.Model) -> Iterator[str]:
    """Yield the variables with terms in the objective that PyPSA would not have written.

    PyPSA gives each entry of a variable in `_COSTS` at most one linear term, and only if that
    attribute has a cost. It squares only output, also at most once.
    """
    terms = m.objective.expression.data
    labels, coefficients = terms["vars"].values, terms["coeffs"].values
    squared = np.zeros(0, dtype=int)
    if FACTOR_DIM in terms.dims:  # a quadratic objective, whose linear terms lack one factor
        first, second = terms["vars"].transpose(FACTOR_DIM, TERM_DIM).values
        is_square = np.minimum(first, second) >= 0
        squared = first[is_square & (coefficients != 0)]
        labels = np.where(is_square, ABSENT, np.maximum(first, second))
    labels = np.where(np.isnan(coefficients), ABSENT, labels)
    # By variable, the positions of its linear terms in the objective.
    places = {
        name: np.flatnonzero((labels >= variable.range[0]) & (labels < variable.range[1]))
        for name, variable in m.variables.items()
    }
    order = list(dict.fromkeys(_COSTS.values()))

    def rank(name: str) -> int:
        """Return where the variable's cost comes in PyPSA's objective; ABSENT if it has none."""
        cost = _COSTS.get(name.partition("-")[2])
        return order.index(cost) if cost and re.match(f"{_COMPONENT}-", name) else ABSENT

    for name, own in places.items():
        if _AUXILIARY.fullmatch(name) or _OF_HULL.fullmatch(name):
            continue
        if _CAPACITY.fullmatch(name):
            if _is_added_to_capacity(window, name, labels[own], coefficients[own]):
                yield name
            continue
        low, high = m[name].range
        squares = squared[(squared >= low) & (squared < high)]
        may_be_squared = rank(name) == 0
        if len(squares) > (len(np.unique(squares)) if may_be_squared else 0):
            yield name
        elif coefficients[own].any():
            repeated = len(np.unique(labels[own])) < len(own)
            if repeated or rank(name) == ABSENT:
                yield name
            elif not window.whole.series(name.partition("-")[0], order[rank(name)]).any():
                # The attribute is zero, so either the user added these terms, or cleared it after
                # the solve. Added terms stand behind all of PyPSA's in the objective.
                later = (p for other, p in places.items() if rank(other) > rank(name))
                if not any((p > own.max()).any() for p in later):
                    yield name


def warn_of_additions(window: Window, priced: Collection[str]) -> None:
    """Warn of the `additions` to the user's model that are not among those of the priced one."""

    # Sub-networks are numbered anew by each model.
    def plain(name: str) -> str:
        return re.sub(r"-in-sub-network-.*", "", name)

    known = set(map(plain, priced))
    if unseen := list(dict.fromkeys(a for a in map(plain, additions(window)) if a not in known)):
        warn(
            f"n.model has constraints or costs that these prices ignore: {listing(unseen)}. Pass "
            "the extra_functionality, transmission_losses or contingencies that made them. If "
            "they no longer apply, `del n.model`."
        )


def _summary(n: pypsa.Network) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table of the model's rows and one of its columns, indexed by their identities' keys.

    A row is summarised by its bounds and its value at a pseudo-random point. That point comes from
    the columns' keys, so it is the same in any model. A column has its costs and bounds.
    """
    labelled = extract_program(n.model)
    program = labelled.program
    columns, rows = identify(n, labelled)
    point = 1 + (columns.key % np.uint64(2**20)) / 2**20  # from 1 to 2
    sides = {"lower": program.row_lower, "upper": program.row_upper}
    by_row = pd.DataFrame(sides | {"value": program.matrix @ point, "name": rows.name}, rows.key)
    # linopy drops empty rows and those with infinite bounds when it solves, so ignore them.
    binding = np.isfinite(list(sides.values())).any(axis=0) & (abs(program.matrix) @ point > TIGHT)
    costs = {"cost": program.cost, "quadratic": program.quadratic, "name": columns.name}
    bounds = {"lower": program.lower, "upper": program.upper}
    by_column = pd.DataFrame(costs | bounds, columns.key)
    is_constant = columns.name == "objective_constant"
    return by_row[binding & (rows.key > 0)], by_column[(columns.key > 0) & ~is_constant]


def _differing(theirs: pd.DataFrame, ours: pd.DataFrame) -> list[str]:
    """Name the entries that two summaries share, but with different numbers."""
    common = theirs.index.intersection(ours.index)
    a, b = (table.loc[common].drop(columns="name").to_numpy(float) for table in (theirs, ours))
    same = np.isclose(a, b, rtol=TIGHT, atol=TIGHT).all(axis=1)
    return list(ours["name"][common[~same]].unique())


def difference(window: Window, present: Window) -> str | None:
    """Name a part in which the user's model differs from that of the `present` inputs."""
    (their_rows, their_costs), (rows, costs) = _summary(window.n), _summary(present.n)
    names = pd.concat([their_rows["name"], rows["name"]])
    in_one_only = names[~names.index.duplicated(keep=False)].unique()
    parts = [
        *_differing(their_rows, rows),
        *(a for a in in_one_only if _DATA_ROWS.fullmatch(a) or _ALSO_FROM_DATA.fullmatch(a)),
        *(f"the costs or bounds of {name}" for name in _differing(their_costs, costs)),
    ]
    return parts[0] if parts else None
