"""Cut one window out of a run, so that it follows on from the schedule so far."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.network import private
from pypsa_chp.network.components import (
    CAPACITIES,
    COMMITTABLE,
    CYCLIC,
    LEVELS,
)
from pypsa_chp.network.levels import kept_share
from pypsa_chp.network.record import KEY
from pypsa_chp.network.solution import Decisions, stored_values
from pypsa_chp.network.state import ramp_series
from pypsa_chp.network.window import Window


def check_rolls(run: Window) -> None:
    if run.multi_period:
        raise PricingError("price_rolling cannot roll over investment periods. Use price.")
    for component, capacity in CAPACITIES.items():
        if len(names := _extendable(run, component)):
            warn(
                f"{component} {listing(map(repr, names))}: as in PyPSA's rolling horizon, each "
                f"window chooses its own {capacity} and pays the whole capital cost for it. "
                "n.optimize.fix_optimal_capacities() keeps the capacities of an earlier solve."
            )


def _extendable(run: Window, component: str) -> pd.Index:
    flagged = run.flagged(component, f"{CAPACITIES[component]}_extendable")
    return run.names(component)[flagged & run.flagged(component, "active")]


def cut(run: Window, start: int, stop: int, series: Decisions, *, whole: bool) -> Window:
    """Return the run's snapshots from `start` to `stop`, on a network of their own.

    That network holds `series` as its results before `start`. It has only the snapshots that the
    units remember, unless the `whole` run is to be seen.
    """
    lead = int(run.positions[0])
    timeline = np.append(np.arange(lead), run.positions)
    # Capital costs are spread over all of a network's snapshots.
    if not (whole or any(len(_extendable(run, component)) for component in CAPACITIES)):
        timeline = timeline[max(lead + start - _memory(run), 0) : lead + stop]
    elif timeline[-1] == len(timeline) - 1:
        timeline = np.arange(len(run.all_snapshots))
    n = private.working_copy(run.n, timeline)
    private.set_objective(n, None, None)
    n.meta = {key: value for key, value in n.meta.items() if key != KEY}
    part = Window(n, run.snapshots[start:stop], False, run.users_network)

    place = n.snapshots.get_indexer(run.snapshots)
    past = np.flatnonzero(place[:start] >= 0)
    for variable, values in series.items() if start else ():
        component, attribute = variable.split("-")
        committable = run.flagged(component, "committable")[:, None]
        for name in (
            {attribute, ramp_series(component)}
            if attribute == "p" and component in COMMITTABLE
            else {attribute}
        ):
            table = stored_values(part.whole, component, name)
            table[..., place[place >= 0]] = 0.0
            table[..., place[past]] = values[..., past]
            part.set_series(component, name, table * committable if name == "status" else table)
    for component, level in LEVELS.items():
        if start and f"{component}-{level}" in series:
            # PyPSA spares an initial level the first snapshot's standing loss.
            carried = series[f"{component}-{level}"][..., start - 1]
            carried = carried * kept_share(part, component)[..., 0]
            unused = run.static(component, CYCLIC[component]).astype(bool) | np.isnan(carried)
            part.set_static(component, f"{level}_initial", np.where(unused, 0.0, carried))
    return part


def _memory(run: Window) -> int:
    """Return how many snapshots back PyPSA looks for the units' history."""
    times = [run.static(c, f"min_{a}_time") for c in COMMITTABLE for a in ("up", "down")]
    return max(int(np.nan_to_num(t.astype(float)).max(initial=1)) for t in times) + 1
