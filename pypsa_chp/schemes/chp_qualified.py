"""CHPq (Hua and Baldick): the prices that minimise uplift to those who may receive it.

The others are bound to the schedule, and the rule takes the hull prices of the market that is left.
"""

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.commitment.schedule import Schedule
from pypsa_chp.errors import PricingError
from pypsa_chp.market.participants import find_participants
from pypsa_chp.problem import Problem
from pypsa_chp.schemes.chp import hull_prices
from pypsa_chp.schemes.rule import Prices, Rule, RuleInputs
from pypsa_chp.tolerances import NEGLIGIBLE_POWER


def _named(problem: Problem) -> Array | None:
    """Return the participants that the option `qualified` names; None if it is not given."""
    if (given := problem.options.qualified) is None:
        return None
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    found = find_participants(problem.market.layout.participants.index, names, "qualified: ")
    if ABSENT in found:
        raise PricingError(f"qualified: the network has no participant {names[found.argmin()]!r}.")
    return problem.market.layout.participants["owner"].to_numpy()[found]


def _unqualified(problem: Problem, schedule: Schedule) -> Array:
    """Return the participants that are not named, or by default those that are never dispatched.

    The plain steps of an order book qualify by default, whichever generator holds them.
    """
    if (named := _named(problem)) is not None:
        return np.setdiff1d(np.arange(problem.market.network), named)
    layout = problem.market.layout
    traded = layout.at_owners(np.abs(layout.asset_dispatch(schedule.x)))
    is_idle = (traded <= NEGLIGIBLE_POWER).all(axis=(0, 2))
    return np.flatnonzero(is_idle & ~layout.participants["is_step"].to_numpy())


def prices(inputs: RuleInputs) -> Prices:
    market, bound = inputs.market, _unqualified(inputs.problem, inputs.schedule)
    if len(bound):
        market = market.with_owners_fixed(bound, inputs.schedule.x)
    found = hull_prices(inputs, inputs.with_fixed_prices(market))
    if found.hull is not None and inputs.options.method == "exact":
        inputs.warn_of_gap(found.hull)
    return Prices(found.duals, bound_owners=bound, limits=found.limits)


RULE = Rule(
    "chp_qualified",
    prices,
    "#56B4E9",
    meaning="Hull prices that only qualified participants can set, by default those that the "
    "schedule dispatches. The others are held at their schedule.",
    own_option="qualified",
    caveat="The uplift of chp_qualified leaves out those who do not qualify, so it cannot be "
    "compared.",
    validate=_named,
    bound_owners=_unqualified,
)
