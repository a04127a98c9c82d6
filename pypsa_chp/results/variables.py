"""The result's variables: the form in which they are collected, their units and long names."""

from typing import Any

import numpy as np

from pypsa_chp.arrays import Array

# As `xarray.Dataset` takes its data and coordinates: (dimensions, values[, attributes]) by name.
XarrayVars = dict[str, tuple[Any, ...]]
CASE_DIMS = ("scenario", "snapshot")  # a result without scenarios drops the first in the end
# The dimensions that totals run over, so that a selection along them leaves those out of step.
SELECTABLE = ("scenario", "snapshot", "bus", "participant")

COMPARISON = ("welfare_loss", "least_uplift")  # of the European clearing with the least-cost one

MONEY, PRICE, POWER, NUMBER = "currency", "currency/MWh", "MW", "1"

DESCRIPTIONS = {
    "marginal_price": (PRICE, "price"),
    "price_lower": (PRICE, "least optimal price"),
    "price_upper": (PRICE, "greatest optimal price"),
    "branch_price": (PRICE, "value of one more MW of the branch's limit"),
    "limit_price": (PRICE, "price of one limit, negative if it holds the flow towards bus0"),
    "flow": (POWER, "scheduled flow from bus0 to bus1"),
    "overload": (POWER, "largest overload of the schedule, with or without an outage"),
    "reactance": ("rad/MW", "effective reactance"),
    "in_service": (NUMBER, "the branch is in service"),
    "reserve_price": (PRICE, "price of one MW of reserve for an hour"),
    "constraint_price": ("currency/unit", "value of loosening the constraint by one unit"),
    "load": (POWER, "load"),
    "dual_value": (MONEY, "Lagrangian dual function at the scheme's prices"),
    "revenue": (MONEY, "revenue on the schedule"),
    "cost": (MONEY, "as-offered cost of the schedule"),
    "snapshot_cost": (MONEY, "as-offered cost of the schedule in each snapshot"),
    "snapshot_revenue": (MONEY, "revenue on the schedule in each snapshot"),
    "scenario_profit": (MONEY, "profit in each scenario and snapshot, weighted by probability"),
    "window_uplift": (MONEY, "total uplift of each window as a market, look-ahead included"),
    "profit": (MONEY, "profit on the schedule"),
    "max_profit": (MONEY, "profit of the best response to the prices"),
    "lost_opportunity_cost": (MONEY, "lost opportunity cost"),
    "local_lost_opportunity_cost": (MONEY, "lost opportunity cost within the scheduled commitment"),
    "unavoidable_loss": (MONEY, "part of the make-whole payment that no schedule avoids"),
    "make_whole": (MONEY, "payment that lifts a loss to zero"),
    "network_shortfall": (MONEY, "rent that the prices promise and the schedule does not collect"),
    "total_uplift": (MONEY, "lost opportunity costs plus network shortfall"),
    "schedule_cost": (MONEY, "cost of the schedule"),
    "schedule_gap": (NUMBER, "proven relative gap of the schedule"),
    "welfare_loss": (MONEY, "cost of the schedule above that of the cheapest one found"),
    "least_uplift": (MONEY, "total uplift that hull prices need on the cheapest schedule found"),
    "acceptance": (NUMBER, "ratio at which the order is accepted"),
    "order_surplus": (MONEY, "surplus of the order; if rejected, what it would have earned"),
    "offer_quantity": (POWER, "quantity on offer, negative to buy"),
    "offer_price": (PRICE, "price of the offer's first MW"),
    "offer_price_end": (PRICE, "price of the offer's last MW"),
    "offer_dispatch": (POWER, "quantity taken from the offer, negative if bought"),
    "hull_upper_bound": (MONEY, "cost of a point in the convex hull"),
    "certificate_gap": (NUMBER, "relative gap between the hull's bounds"),
    "primal_objective": (MONEY, "objective of CHP-Primal"),
    "lower_bound": (MONEY, "best lower bound on the hull's value so far"),
    "upper_bound": (MONEY, "best upper bound on the hull's value so far"),
    "dispatch": (POWER, "scheduled dispatch"),
    "status": (NUMBER, "scheduled commitment"),
    "is_marginal": (NUMBER, "scheduled dispatch is strictly within its limits"),
    "reserve_dispatch": (POWER, "scheduled reserve"),
    "reserve_shortage": (POWER, "reserve requirement that the schedule leaves unmet"),
    "best_dispatch": (POWER, "dispatch in the best response to the prices"),
    "best_status": (NUMBER, "commitment in the best response to the prices"),
    "hull_dispatch": (POWER, "dispatch in the hull solution"),
    "hull_status": (NUMBER, "fractional commitment in the hull solution"),
    "hull_is_marginal": (NUMBER, "hull dispatch is strictly within its limits"),
    "margin_key": (NUMBER, "number by which the table of marginal participants names this case"),
    "margin_place": (NUMBER, "case, participant, buses and snapshots of a marginal participant"),
    "margin_value": (PRICE, "price that a marginal participant sets, and its parts"),
    "weighting": ("h", "objective weighting"),
    "probability": (NUMBER, "scenario weight"),
}


def as_text(labels: Any) -> Array:
    """Return labels as an array of Python strings, which NetCDF stores at any length."""
    return np.array([str(label) for label in labels], dtype=object)
