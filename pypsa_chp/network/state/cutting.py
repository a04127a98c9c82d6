"""Cut one window out of a rolled run, as a network that follows on from the schedule so far."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_chp.errors import PricingError, listing, warn
from pypsa_chp.network import private, versions
from pypsa_chp.network.components import CAPACITIES, COMMITTABLE, CYCLIC, LEVELS
from pypsa_chp.network.data.solution import Decisions, stored_values
from pypsa_chp.network.state.initial import history_length, ramp_series
from pypsa_chp.network.state.levels import kept_share
from pypsa_chp.network.state.record import KEY
from pypsa_chp.network.window import Window


def check_rolls(run: Window) -> None:
    """Refuse a rolled run over investment periods, and warn of extendable capacities in one."""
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
    """Return the run's snapshots from `start` up to `stop`, on a network of their own.

    `series` is the schedule so far, over the run's snapshots, and becomes that network's results
    before `start`. To be quick to copy, the network has only the window and the units' history
    before it. With `whole` it keeps all snapshots, for an `extra_functionality` that may look at
    them.
    """
    lead = run.span.start
    timeline = np.append(np.arange(lead), run.positions)
    # PyPSA scales annualised investment costs by the length of all of a network's snapshots, so
    # none may be dropped if a capacity is extendable.
    if not (whole or any(len(_extendable(run, component)) for component in CAPACITIES)):
        history = max(history_length(run, component) for component in COMMITTABLE) + 1
        timeline = timeline[max(lead + start - history, 0) : lead + stop]
    elif timeline[-1] == len(timeline) - 1:  # the run has no gaps
        timeline = np.arange(len(run.all_snapshots))
    n = private.working_copy(run.n, timeline)
    private.set_objective(n, None, None)
    n.meta = {key: value for key, value in n.meta.items() if key != KEY}
    part = Window(n, run.snapshots[start:stop], original=run.users_network)

    if start:
        _set_results(run, part, start, series)
        _set_levels(run, part, start, series)
    return part


def _set_results(run: Window, part: Window, start: int, series: Decisions) -> None:
    """Store the series before `start`, and zeros from there on, as PyPSA's rolling would have."""
    place = part.all_snapshots.get_indexer(run.snapshots)
    past = np.flatnonzero(place[:start] >= 0)
    ramps = {f"{c}-{ramp_series(c)}": series[f"{c}-p"] for c in COMMITTABLE if f"{c}-p" in series}
    for variable, values in {**series, **ramps}.items():
        component, attribute = variable.split("-")
        table = stored_values(part.whole, component, attribute)
        table[..., place[place >= 0]] = 0.0
        table[..., place[past]] = values[..., past]
        if attribute == "status":
            table[:, ~run.flagged(component, "committable")] = versions.STATUS_WITHOUT_COMMITMENT
        part.set_series(component, attribute, table)


def _set_levels(run: Window, part: Window, start: int, series: Decisions) -> None:
    """Set the initial storage levels to those of the schedule just before `start`."""
    for component, level in LEVELS.items():
        if f"{component}-{level}" in series:
            # PyPSA charges no standing loss on an initial level, so it is taken off here.
            carried = series[f"{component}-{level}"][..., start - 1]
            carried = carried * kept_share(part, component)[..., 0]
            unused = run.static(component, CYCLIC[component]).astype(bool) | np.isnan(carried)
            part.set_static(component, f"{level}_initial", np.where(unused, 0.0, carried))
