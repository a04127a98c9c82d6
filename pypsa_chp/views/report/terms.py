"""What the report's rules and terms mean, in a line each."""

from collections.abc import Collection

import xarray as xr

from pypsa_chp.schemes import RULES
from pypsa_chp.views.wording import heading

_GENERAL = {
    "participant": "A generator, link, process, storage unit or store. In an order book, also an "
    "order, a family or a group.",
    "schedule": "The commitment and dispatch that the market clears. All rules are settled on it.",
    "best response": "What a participant would do at the prices, were it free to choose.",
    "snapshot": "One time step. It counts for as many hours as its weighting says.",
    "convex hull": "The market in which each participant may mix its feasible schedules, so that "
    "a unit can be committed in part. Its least cost is the hull value.",
    "certificate": "A lower and an upper bound on the hull value. Where they meet, the convex hull "
    "prices are proven optimal.",
}

# By the name of a variable of the result, or of a column of its summary.
_MEANINGS = {
    "revenue": "What a participant receives for energy and reserve, less its purchases and charges "
    "such as for CO2. Side payments are not in it.",
    "cost": "The cost of its schedule as offered, start-up and no-load costs included.",
    "profit": "Revenue less cost.",
    "max_profit": "The profit of the best response.",
    "total_uplift": "Lost opportunity plus network shortfall: the side payments after which nobody "
    "would gain by leaving the schedule.",
    "lost_opportunity_cost": "The best profit less the profit on the schedule, over the whole "
    "horizon.",
    "network_shortfall": "Congestion, reserve and constraint rent that the prices promise and the "
    "schedule does not collect.",
    "make_whole": "The payment that lifts a participant's losses to zero. A profit offsets a loss "
    "only within the time over which they are netted.",
    "dual_value": "A lower bound on the cost of any schedule, which these prices prove. Convex "
    "hull prices give the highest.",
    "mean_price": "The price per MWh, weighted by the energy that the loads consume.",
    "load_payment": "What the loads pay for energy: price times load, over all buses and hours.",
    "reserve_payment": "What the participants receive for holding reserve.",
    "local_lost_opportunity_cost": "What remains of the lost opportunity if no commitment may "
    "change.",
    "unavoidable_loss": "The part of make-whole that the best response loses too, as with a unit "
    "that must run. It is no uplift.",
    "payment_with_make_whole": "What consumers pay for energy, reserve and make-whole.",
    "payment_with_uplift": "What consumers pay for energy, reserve and the total uplift.",
    "share_with_uplift": "The share of participants with more than a negligible lost opportunity.",
    "share_with_make_whole": "The share of participants with more than a negligible make-whole.",
    "welfare": "What the accepted bids are worth less what the accepted offers cost.",
    "welfare_loss": "What the European rule's schedule costs above the cheapest one found.",
    "least_uplift": "The total uplift of convex hull prices on that cheapest schedule.",
    "paradoxically_accepted": "The number of orders that are accepted, and lose money.",
    "paradoxically_rejected": "The number of orders that are rejected, and would have gained.",
}


def rule_meanings(result: xr.Dataset) -> dict[str, str]:
    """Return what each scheme's rule does. A scheme without a rule has prices of the user's."""
    return {
        scheme: f"{rule.meaning} {rule.caveat}".strip()
        if (rule := RULES.get(scheme))
        else "Prices that were supplied from outside, and only settled here."
        for scheme in result.indexes["scheme"]
    }


def term_meanings(used: Collection[object]) -> dict[str, str]:
    """Return the general terms and those of the `used` variables and columns, by their headings."""
    return _GENERAL | {heading(name): text for name, text in _MEANINGS.items() if name in used}
