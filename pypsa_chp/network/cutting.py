"""Cut a window out of a network, as a network of its own that starts in the right state."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.network import private
from pypsa_chp.network.components import BRANCHES, COMMITTABLE, LEVELS, PARTICIPANTS
from pypsa_chp.network.solution import stored_values
from pypsa_chp.network.state import dispatch_before, status_history
from pypsa_chp.network.window import Window

# The series that make up a schedule and its state, as PyPSA names its variables.
SERIES = (
    *(f"{component}-{attribute}" for component in COMMITTABLE for attribute in ("p", "status")),
    *(f"StorageUnit-{attribute}" for attribute in ("p_dispatch", "p_store", "state_of_charge")),
    "Store-p",
    "Store-e",
)

Series = Mapping[str, Array]  # each over (scenario, name, snapshot)


def check_rolls(window: Window, rows: pd.DataFrame) -> None:
    """Refuse what ties the whole run together, since no window could honour it."""
    if window.snapshots.nlevels > 1:
        raise PricingError("price_rolling cannot roll over investment periods. Use price.")
    if len(whole := rows["label"][rows["snapshot"] < 0]):
        raise PricingError(
            f"price_rolling cannot split the constraints {listing(whole.unique())} among windows. "
            "Use price, or put their price into the marginal costs."
        )
    for component in (*PARTICIPANTS, *BRANCHES):
        names, static = window.names(component), window.n.c[component].static
        ties = r"._nom_extendable|cyclic_state_of_charge|e_cyclic|maintainable|delay\d*"
        caught = {a: window.flagged(component, a) for a in static.filter(regex=f"^({ties})$")}
        for budget in static.filter(regex="^e_sum_m(in|ax)$"):
            caught[budget] = np.isfinite(window.static(component, budget).astype(float)).any(axis=0)
        modular = window.flagged(component, "p_nom_mod")
        caught["p_nom_mod"] = modular & window.flagged(component, "committable")
        for attribute, flags in caught.items():
            if flags.any():
                raise PricingError(
                    f"price_rolling cannot carry {attribute} from window to window, as {component} "
                    f"{listing(map(repr, names[flags]))} would need. Unset it, or use price."
                )


def stored_series(window: Window, variables: Collection[str]) -> dict[str, Array]:
    return {v: stored_values(window, *v.split("-")) for v in SERIES if v in variables}


def _sliced(window: Window) -> pypsa.Network:
    """Copy the network over the window's snapshots, without results."""
    n, weightings = window.n, private.weightings_table(window.n)
    tables = {id(weightings): weightings.iloc[window.positions].copy()}
    for component in n.all_components:
        c = n.c[component]
        outputs = c.defaults.index[c.defaults["status"] == "Output"]
        for attribute, frame in c.dynamic.items():
            dropped = attribute in (*outputs, "convex_hull_price")
            tables[id(frame)] = (frame.iloc[:, :0] if dropped else frame).reindex(window.snapshots)
    part = private.working_copy(n, tables)
    private.set_objective(part, None, None)
    return part


def _set(window: Window, component: str, attribute: str, values: Array) -> None:
    window.n.c[component].static[attribute] = pd.Series(values.ravel(), window.index(component))


def _set_history(part: Window, component: str, history: Array, before: Array) -> None:
    on = history[..., 0] > 0.5
    lasted = np.cumprod((history > 0.5) == on[..., None], axis=2).sum(axis=2)
    committable = part.flagged(component, "committable")
    _set(part, component, "up_time_before", lasted * (on | ~committable))
    _set(part, component, "down_time_before", lasted * (~on & committable))
    _set(part, component, "p_init", np.where(on | ~committable, before, np.nan))


def cut(run: Window, start: int, stop: int, series: Series, *, solved: bool) -> Window:
    """Return the run's snapshots from `start` to `stop`, following on from the schedule so far.

    With `solved`, the network also holds that schedule's part as its stored solution.
    """
    snapshots = run.snapshots[start:stop]
    part = Window(_sliced(replace(run, snapshots=snapshots)), snapshots, False)
    for component in COMMITTABLE:
        if f"{component}-p" not in series:
            continue
        times = [run.static(component, f"min_{a}_time").astype(float) for a in ("up", "down")]
        length = int(np.nan_to_num(times).max()) + 2
        history = status_history(run, component, length)
        committable = run.flagged(component, "committable")
        before = dispatch_before(run, component, (history[..., 0] > 0.5) | ~committable)
        if start:
            before = series[f"{component}-p"][..., start - 1]
            if f"{component}-status" in series:
                recent = series[f"{component}-status"][..., max(start - length, 0) : start]
                history = np.concatenate([recent[..., ::-1], history], axis=2)
        _set_history(part, component, history, before)
    for component, level in LEVELS.items():
        if start and f"{component}-{level}" in series:
            # PyPSA spares an initial level the first snapshot's standing loss.
            hours = part.n.snapshot_weightings["stores"].iloc[0]
            kept = (1 - part.series(component, "standing_loss")[..., 0]) ** hours
            carried = series[f"{component}-{level}"][..., start - 1] * kept
            _set(part, component, f"{level}_initial", carried)
    for variable, values in series.items() if solved else ():
        component, attribute = variable.split("-")
        values = values[..., start:stop].reshape(-1, len(snapshots))
        frame = pd.DataFrame(values.T.copy(), part.n.snapshots, part.index(component))
        part.n.c[component].dynamic[attribute] = frame
    return part
