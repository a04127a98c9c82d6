"""The hull of a unit without ramp limits (Hua and Baldick, Theorem 2)."""

from collections.abc import Iterator

import numpy as np

from pypsa_chp.hull.algebra import RowFamily, UnitVariables
from pypsa_chp.hull.units import Units


def commitment_rows(units: Units, v: UnitVariables) -> Iterator[RowFamily]:
    """Yield switching logic, minimum times (Rajan and Takriti, 2005) and output limits."""
    was_on = np.outer(units.initially_on, np.arange(units.n_snapshots) == 0)
    # status[t] - status[t-1] = start[t] - stop[t]
    yield RowFamily("logic", v.status - v.status.lag() - v.start + v.stop, "=", was_on)
    # A unit that started within its minimum up time is on.
    yield RowFamily("up-time", v.start.trailing_sum(units.min_up) - v.status, "<=")
    # A unit that stopped within its minimum down time is off.
    yield RowFamily("down-time", v.stop.trailing_sum(units.min_down) + v.status, "<=", 1.0)
    # The initial state, a set point or a pricing rule may decide the status.
    yield RowFamily("held-on", v.status, ">=", 1.0, where=~units.may_idle)
    yield RowFamily("held-off", v.status, "<=", 0.0, where=~units.may_run)
    # lower * status <= p <= upper * status
    yield RowFamily("p-lower", v.dispatch - v.status * units.lower, ">=")
    yield RowFamily("p-upper", v.dispatch - v.status * units.upper, "<=")
