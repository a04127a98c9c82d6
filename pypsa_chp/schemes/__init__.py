"""Pricing rules. Each turns a market and its schedule into duals of the system-wide rows."""

from collections.abc import Callable

from pypsa_chp.problem import Case, Prices
from pypsa_chp.schemes import (
    aic,
    aic_cycle,
    chp,
    chp_committed,
    chp_qualified,
    fast_start,
    join,
    lmp,
    min_make_whole,
    relaxed,
)

RULES: dict[str, Callable[[Case], Prices]] = {
    "lmp": lmp.prices,
    "chp": chp.prices,
    "chp_qualified": chp_qualified.prices,
    "relaxed": relaxed.prices,
    "fast_start": fast_start.prices,
    "aic": aic.prices,
    "aic_cycle": aic_cycle.prices,
    "chp_committed": chp_committed.prices,
    "join": join.prices,
    "min_make_whole": min_make_whole.prices,
}
