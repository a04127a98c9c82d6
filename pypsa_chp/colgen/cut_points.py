"""Where a unit's plan may be cut into patches: where it passes through the state of the key.

There the plan and the key have the same status on both sides, the same minimum time left to serve,
and the same time off as far as it affects start-up costs. Their outputs are so near that the ramp
allows any patch to follow any other.

Each cell carries its state with it. A stretch can thus be cut without a look at what came before.
"""

from __future__ import annotations

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.hull.reserve_limits import DOWN, UP
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Fleet
from pypsa_chp.tolerances import TIGHT

# The fields of a cell's state: the output with upward and with downward reserve deployed, and one
# number for both the end of its minimum time and its time off.
DEPLOYED_UP, DEPLOYED_DOWN, TIMES, STATE_FIELDS = range(4)


def states_of(fleet: Fleet, plans: Array) -> Array:
    """Return the states of whole plans of a fleet, as (unit, snapshot, field)."""
    units, status = fleet.units, plans[..., STATUS]
    times = units.min_time_ends(status)
    if units.categories.lags.size:
        time_off = np.minimum(
            units.categories.off_so_far(status), units.categories.longest[:, None]
        )
        times = times + (units.n_snapshots + 1) * time_off
    deployed = fleet.reserve_limits.deployed_output(plans[..., DISPATCH], plans[..., RESERVE:])
    return np.dstack([*deployed, times])


class CutPoints:
    """Finds the points at which plans of a fleet may be cut."""

    def __init__(self, fleet: Fleet) -> None:
        self._ramps = [ramp.ravel() for ramp in fleet.reserve_limits.binding_ramps(fleet.units)]

    def flags(self, cells: Array, plan: tuple[Array, Array], key: tuple[Array, Array]) -> Array:
        """Flag the entries before which a plan may be cut.

        `plan` and `key` are the decisions and the states in these cells. A flag has a meaning only
        where the entry before it is the snapshot before it.
        """
        (own, own_states), (keys, key_states) = plan, key
        # The patch on each side of a cut may use half of the ramp that the key leaves unused.
        fits_ramp, shift = True, own[:, DISPATCH] - keys[:, DISPATCH]
        for sign, ramp, field in zip(
            (UP, DOWN), self._ramps, (DEPLOYED_UP, DEPLOYED_DOWN), strict=True
        ):
            new, old = own_states[1:, field], key_states[1:, field]
            unused = ramp[cells[1:]] - sign * (old - keys[:-1, DISPATCH])
            fits_ramp &= np.maximum(sign * (new - old), -sign * shift[:-1]) <= unused / 2 + TIGHT
        same_status = own[:, STATUS] == keys[:, STATUS]
        same_state = same_status & (own_states[:, TIMES] == key_states[:, TIMES])
        keeps_running = keys[1:, STATUS] * keys[:-1, STATUS] > 0
        flags = np.ones(len(cells), dtype=bool)
        flags[1:] = same_state[:-1] & same_status[1:] & (fits_ramp | ~keeps_running)
        return flags
