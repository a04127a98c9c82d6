"""The hull of a unit without ramp limits (Hua and Baldick, Theorem 2)."""

from collections.abc import Iterator

import numpy as np

from pypsa_chp.hull.algebra import Rows, Variables
from pypsa_chp.hull.units import Units


def commitment_rows(units: Units, v: Variables) -> Iterator[Rows]:
    """Yield switching logic, minimum times (Rajan and Takriti, 2005) and output limits."""
    was_on = np.outer(units.initially_on, np.arange(units.n_snapshots) == 0)
    yield Rows("logic", v.status - v.status.lag() - v.start + v.stop, "=", was_on)
    yield Rows("up-time", v.start.trailing_sum(units.min_up) - v.status, "<=")
    yield Rows("down-time", v.stop.trailing_sum(units.min_down) + v.status, "<=", 1.0)
    yield Rows("held-on", v.status, ">=", 1.0, where=~units.may_idle)
    yield Rows("held-off", v.status, "<=", 0.0, where=~units.may_run)
    yield Rows("p-lower", v.dispatch - v.status * units.lower, ">=")
    yield Rows("p-upper", v.dispatch - v.status * units.upper, "<=")
