"""Derive a price from the offer of one marginal participant.

Within an area, the price at a bus is that at a marginal participant's bus, plus the congestion
between the two. An area without a marginal participant of its own takes its price from another,
over a link that is marginal. The search is breadth-first and enters each area once, so it takes
the fewest links and never explains two prices by each other.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_chp.results.margins.parts import PARTS
from pypsa_chp.tolerances import NEGLIGIBLE_PRICE
from pypsa_chp.views.explain.congestion import congestion_between

ALL_PARTS = [*PARTS, "congestion", "unexplained"]
_LUMP_SUMS = ("no_load", "start_up", "other_snapshots")  # shown as money over energy
_CENT = 2  # decimals


@dataclass(frozen=True)
class Term:
    """One term of a price."""

    part: str  # one of `ALL_PARTS`
    of: str  # the participant or the limit
    formula: str
    amount: float  # per MWh


def derive(case: xr.Dataset, scheme: str, bus: str, margins: pd.DataFrame) -> list[Term]:
    """Return the terms of a scheme's price at a bus. The last is what the others leave.

    `case` is the result in one scenario and snapshot, and `margins` its marginal participants.
    """
    price = float(case["marginal_price"].sel(scheme=scheme, bus=bus))
    terms: list[Term] = []
    share = 1.0  # the MWh at `bus` behind one MWh at the bus that was asked for
    for line in _path(case, scheme, bus, price, margins):
        own = _offer_terms(case, line, share)
        limits = congestion_between(case, scheme, bus, line.bus)
        for name, (limit_price, shift_factor, part) in limits.iterrows():
            formula = _times(share, f"{number(limit_price)} * {number(0.0 - shift_factor)}")
            own.append(Term("congestion", str(name), formula, share * part))
        terms = own + terms
        bus, share = line.source, share * line.source_share
    rest = price - sum(term.amount for term in terms)
    return [*terms, Term("unexplained", "", number(rest), rest)]


def _path(
    case: xr.Dataset, scheme: str, bus: str, price: float, margins: pd.DataFrame
) -> list[Any]:
    """Return the lines of `margins` from a bus to an offer: any links, and then who makes it."""
    area = case["margin_area"].to_series()
    margins = margins.assign(area=area[margins["bus"]].to_numpy())
    queue: deque[tuple[str, float, list[Any]]] = deque([(bus, price, [])])
    seen = {area[bus]}
    while queue:
        bus, price, path = queue.popleft()
        lines = list(_ranked(case, scheme, bus, price, margins[margins["area"] == area[bus]]))
        for line in lines:
            if line.source is None:
                return [*path, line]
        for line in lines:
            if area[line.source] not in seen:
                seen.add(area[line.source])
                queue.append((line.source, line.source_part / line.source_share, [*path, line]))
    return []


def _ranked(case: xr.Dataset, scheme: str, bus: str, price: float, lines: pd.DataFrame) -> Any:
    """Order an area's marginal participants by how directly each explains the price at a bus."""
    remainder = (lines["price"] - lines[list(PARTS)].sum(axis=1)).abs().round(_CENT)
    congestion = (lines["price"] - price).abs().round(_CENT)
    spans_snapshots = lines["last"] > lines["first"]
    # Of twins with one offer, name one whose output the solution has between its limits.
    prefix = "hull_" if scheme == "chp" else ""
    is_inside = pd.Series(False, case.indexes["participant"])
    if f"{prefix}is_marginal" in case:
        is_inside = (case[f"{prefix}is_marginal"] | (case[f"{prefix}status"] % 1 > 0)).to_series()
    is_outside = ~is_inside.reindex(lines["participant"], fill_value=False).to_numpy(bool)
    criteria = remainder, congestion, spans_snapshots, is_outside, lines["bus"] != bus
    return lines.iloc[np.lexsort(criteria[::-1])].itertuples()


def _offer_terms(case: xr.Dataset, line: Any, share: float) -> list[Term]:
    """Return a participant's own parts, for `share` MWh. The formulas show its offer as made."""
    probability = float(case["probability"]) if "probability" in case.coords else 1.0
    probability = probability or 1.0  # every part is zero in a scenario that cannot happen
    energy, terms = line.power * float(case["weighting"]), []
    for part in PARTS:
        amount = getattr(line, part) - line.source_part * (part == "other_buses")
        is_offer = part == "offer" and line.source is None  # which is shown even if it is zero
        if abs(share * amount) > NEGLIGIBLE_PRICE or is_offer:
            formula = number(amount / probability)
            if part in _LUMP_SUMS and np.isfinite(energy):
                formula = f"{number(amount / probability * energy)} / {number(energy)}"
            formula = _times(share * probability, formula)
            terms.append(Term(part, line.participant, formula, share * amount))
    if not terms:  # a link without costs is named all the same
        terms.append(Term("offer", line.participant, "0", 0.0))
    return terms


def _times(factor: float, formula: str) -> str:
    return formula if number(factor) == "1" else f"{number(factor)} * {formula}"


def number(value: float) -> str:
    """Write a number to four decimals at most."""
    return f"{round(value, 4) + 0.0:.4f}".rstrip("0").rstrip(".")


def equation(price: float, terms: pd.DataFrame) -> str:
    """Write a price as the sum of its terms, with all congestion as one."""
    own = terms[~terms["part"].isin(["congestion", "unexplained"])]
    if own.empty:
        return f"{number(price)} is unexplained: no participant is marginal"
    shown = [formula for formula in own["formula"] if formula != "0"] or ["0"]
    totals = terms.groupby("part")["amount"].sum()
    for part in ("congestion", "unexplained"):
        if abs(totals.get(part, 0.0)) > NEGLIGIBLE_PRICE:
            shown.append(f"{number(totals[part])} {part}")
    return f"{number(price)} = " + " + ".join(shown).replace("+ -", "- ")
