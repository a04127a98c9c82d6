"""A small network in which every commitment row of PyPSA binds for some unit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.network import versions
from pypsa_chp.network.window import Window

UNITS, PAST, SNAPSHOTS = 32, 3, 5  # the second window has a stored past of so many snapshots
CAPACITY, OUTPUT = 100.0, 45.0  # in MW; any unit that is on can stay at this output


def probe_windows() -> Iterator[Window]:
    """Yield the network's first snapshots, and then later ones that follow on from results."""
    random = np.random.default_rng(0)
    n = pypsa.Network(snapshots=range(PAST + SNAPSHOTS))
    n.snapshot_weightings["objective"] = random.choice([0.5, 2.0], len(n.snapshots))
    names = pd.Index([f"unit {k}" for k in range(UNITS)], name="name")
    n.add("Bus", names)  # a bus of its own gives each unit other prices
    n.add("Generator", names[4:], bus=names[4:], **_units(random, UNITS - 4))
    if versions.HAS_CURVES:
        curve: dict[str, Any] = {"marginal_cost": {0.0: 20.0, 0.6: 20.0, 1.0: 70.0}}
        n.add("Generator", names[:4], bus=names[:4], **(_units(random, 4) | curve))
    yield Window(n, n.snapshots[:SNAPSHOTS])

    # Each unit has switched once, and before that had long been as its attributes say.
    generators = n.c["Generator"]
    was_on = generators.static["up_time_before"].to_numpy() > 0
    generators.static["up_time_before"], generators.static["down_time_before"] = (
        9 * was_on,
        9 * ~was_on,
    )
    has_switched = np.arange(len(n.snapshots))[:, None] >= random.integers(0, PAST + 1, len(was_on))
    status = pd.DataFrame(1.0 * (was_on ^ has_switched), n.snapshots, generators.static.index)
    generators.dynamic["status"], generators.dynamic["p"] = status, OUTPUT * status
    yield Window(n, n.snapshots[PAST:])


def _units(random: np.random.Generator, count: int) -> dict[str, Any]:
    def drawn(*values: float) -> Array:
        return random.choice(values, count)

    is_on = drawn(0, 1)
    return {
        "committable": True,
        "p_nom": CAPACITY,
        "p_min_pu": drawn(0.1, 0.3),
        "p_max_pu": drawn(0.9, 1.0),
        "marginal_cost": drawn(20.0, 40.0),
        "stand_by_cost": drawn(0.0, 170.0),
        "start_up_cost": drawn(130.0, 900.0),
        "shut_down_cost": drawn(0.0, 70.0),
        "min_up_time": drawn(0, 1, 3, 4),
        "min_down_time": drawn(0, 1, 3, 4),
        "up_time_before": is_on * drawn(1, 2),
        "down_time_before": (1 - is_on) * drawn(1, 2),
        "p_init": drawn(OUTPUT, np.nan),
        "ramp_limit_up": drawn(0.15, 0.35, np.nan),
        "ramp_limit_down": drawn(0.2, 0.4, np.nan),
        "ramp_limit_start_up": drawn(0.35, 0.7, np.nan),
        "ramp_limit_shut_down": drawn(0.4, 0.6, np.nan),
    }
