"""CHPq: the prices that minimise uplift to the participants that may receive it."""

from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.market.market import Market
from pypsa_chp.problem import Case, Prices
from pypsa_chp.schemes.chp import hull_prices
from pypsa_chp.tolerances import NEGLIGIBLE_POWER


def named_participants(market: Market, names: Any) -> Array:
    """Flag the participants given as "Generator/coal", or as "coal" where that is unique."""
    table = market.layout.participants
    chosen = np.zeros(len(table), dtype=bool)
    for name in names if pd.api.types.is_list_like(names) else [names]:
        label = "/".join(name) if isinstance(name, tuple) else str(name)
        match = np.asarray(table.index == label)
        match = match if match.any() else (table["name"] == label).to_numpy()
        if not match.any():
            raise PricingError(f"qualified: the network has no participant {name!r}.")
        if match.sum() > 1:
            raise PricingError(f"qualified: {name!r} could be {listing(table.index[match])}.")
        chosen |= match
    return chosen


def unqualified(market: Market, x: Array, names: Any) -> Array:
    if names is not None:
        return np.flatnonzero(~named_participants(market, names))
    return np.flatnonzero((np.abs(market.layout.dispatch(x)) <= NEGLIGIBLE_POWER).all(axis=(0, 2)))


def prices(case: Case) -> Prices:
    x = case.schedule.x
    held = unqualified(case.market, x, case.options.qualified)
    market = case.market.with_owners_fixed(held, x) if len(held) else case.market
    found = hull_prices(case, case.pinned(market, "chp_qualified"))
    if found.hull is not None and case.options.method == "exact":
        case.require_convergence("chp_qualified", found.hull)
    return Prices(found.duals, held=held, limits=found.limits)
