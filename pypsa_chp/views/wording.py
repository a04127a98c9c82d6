"""The words and number formats that the terminal and the report share."""

import math

import xarray as xr

from pypsa_chp.results.variables import COMPARISON
from pypsa_chp.tolerances import NEGLIGIBLE_POWER
from pypsa_chp.views.netting import Netting
from pypsa_chp.views.orders import PARADOXES
from pypsa_chp.views.selection import default_scheme, flagged_branches, scalar, selected_dims
from pypsa_chp.views.summary import accounts_of

HALF_CENT = 0.005  # a smaller amount prints as 0.00

HEADINGS = {
    "total_uplift": "total uplift",
    "lost_opportunity_cost": "lost opportunity",
    "network_shortfall": "network shortfall",
    "make_whole": "make-whole",
    "dual_value": "dual value",
    "mean_price": "mean price",
    "load_payment": "load payment",
    "reserve_payment": "reserve payment",
    "local_lost_opportunity_cost": "local lost opportunity",
    "unavoidable_loss": "unavoidable loss",
    "payment_with_make_whole": "payment with make-whole",
    "payment_with_uplift": "payment with uplift",
    "share_with_uplift": "share with uplift",
    "share_with_make_whole": "share with make-whole",
    "max_profit": "best profit",
    "welfare": "welfare",
    "welfare_loss": "welfare given up",
    "least_uplift": "hull uplift instead",
    "paradoxically_accepted": "paradoxically accepted",
    "paradoxically_rejected": "paradoxically rejected",
}


def heading(name: str) -> str:
    """Return the words for a variable of the result, or for a column of its summary."""
    return HEADINGS.get(name, name)


def amount(value: float) -> str:
    """Format money or a price."""
    if math.isnan(value):
        return "-"
    return "unbounded" if math.isinf(value) else f"{value:z,.2f}"


def measure(name: str, value: float) -> str:
    """Format a value from the summary's column `name`: a count, a share, or an amount."""
    if name in PARADOXES:
        return f"{value:,.0f}"
    return f"{value:.1%}" if name.startswith("share_") and math.isfinite(value) else amount(value)


def extent(result: xr.Dataset) -> str:
    """Say how large the market is, as in "2 participants, 1 bus, 3 snapshots"."""
    return ", ".join(
        _counted(result.sizes[dim], dim, "es" if dim == "bus" else "s")
        for dim in ("participant", "bus", "snapshot", "scenario")
        if dim in result.sizes
    )


def _counted(count: int, noun: str, plural_ending: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else plural_ending}"


def findings(result: xr.Dataset, netting: Netting = "horizon") -> dict[str, str]:
    """Return remarks by heading: the schedule's gap, the certificate, and any caveats."""
    found = {"Schedule": _schedule(result), "Certificate": _certificate(result)}
    if "welfare_loss" in result:
        given_up, uplift = (amount(scalar(result, name)) for name in COMPARISON)
        found["European rule"] = (
            f"pays no uplift, and gives up {given_up} of welfare against the cheapest schedule "
            f"found. On that schedule, hull prices would need {uplift} of uplift instead"
        )
    if selected := selected_dims(result):
        found = {"Selection": _selection(selected)} | found
    if "overload" in result and (most := float(result["overload"].max())) > NEGLIGIBLE_POWER:
        count = int(flagged_branches(result["overload"] > NEGLIGIBLE_POWER).sum())
        found["Overloads"] = f"{_counted(count, 'branch', 'es')}, by up to {most:,.1f} MW"
    if "unavoidable_loss" in result:
        scheme = default_scheme(result)
        own = accounts_of(result, netting).sel(scheme=scheme)
        loss, paid = (float(own[name].sum()) for name in ("unavoidable_loss", "make_whole"))
        if loss > max(paid / 100, 0.01):
            found["Losses"] = (
                f"under {scheme}, {amount(loss)} of the make-whole payments of {amount(paid)} is "
                "lost on any schedule, so it is no uplift"
            )
    if "price_lower" in result:
        found["Ranges"] = _ranges(result)
    return found


def _selection(selected: set[str]) -> str:
    """Say what a selection along these dimensions does to the figures."""
    parts = " and ".join(dim + ("es" if dim == "bus" else "s") for dim in sorted(selected))
    text = (
        f"only some of the {parts} are shown, and a dash stands for what cannot be told for them "
        "alone. The schedule's cost, the certificate and any warnings are those of the whole run"
    )
    if "scenario" in selected:
        text += (
            ". Payments, and prices by hour or bus, are these scenarios' part of the expectation"
        )
    return text


def _ranges(result: xr.Dataset) -> str:
    """Say for each scheme how many of its prices are not unique."""
    parts = []
    for scheme in result.indexes["scheme"]:
        width = (result["price_upper"] - result["price_lower"]).sel(scheme=scheme)
        if count := int(width.count()):
            loose = int((width >= HALF_CENT).sum())
            widest = f", the widest by {amount(float(width.max()))}" if loose else ""
            parts.append(f"{loose:,} of {count:,} {scheme} prices are not unique{widest}")
    return "; ".join(parts) or "none are known"


def _schedule(result: xr.Dataset) -> str:
    """State the schedule's cost and its proven gap."""
    cost, gap = scalar(result, "schedule_cost"), scalar(result, "schedule_gap")
    if math.isnan(cost):
        return "none, so there is no LMP and no uplift"
    stored = ", as stored on the network" if result.attrs.get("schedule_source") == "stored" else ""
    optimum = "the optimum of each window" if "horizon" in result.attrs else "the optimum"
    optimum += " under the European rule" * ("welfare_loss" in result)
    proven = f", at most {gap:z.4%} above {optimum}" if math.isfinite(gap) else ""
    return f"costs {amount(cost)}{stored}{proven}"


def _certificate(result: xr.Dataset) -> str:
    """State the bounds on the hull's value, which prove the prices of "chp" optimal."""
    gap, upper = scalar(result, "certificate_gap"), scalar(result, "hull_upper_bound")
    if not math.isfinite(gap) or "chp" not in result.indexes["scheme"]:
        return "none, so these prices are not proven to be convex hull prices"
    if math.isnan(upper):
        return f"relative gap {gap:.1e} in the worst window"
    lower = float(result["dual_value"].sel(scheme="chp"))
    return f"relative gap {gap:.1e}, hull value between {amount(lower)} and {amount(upper)}"
