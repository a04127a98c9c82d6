"""The limits on reserve for providers outside the thermal fleet.

Most are copies of PyPSA's own limits on output, tightened by the reserve. So they hold for
extendable and maintained capacity too, and follow whatever `extra_functionality` did to those rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.hull.algebra import Linear, Rows
from pypsa_chp.hull.reserve_limits import DOWN, UP, ReserveLimits
from pypsa_chp.market.extension import Extension
from pypsa_chp.market.market import Market
from pypsa_chp.market.reserves.offers import Offers, by_unit, headroom_share
from pypsa_chp.market.reserves.providers import Providers
from pypsa_chp.network.model.output_limits import OutputLimits
from pypsa_chp.tolerances import ROUNDING


class OwnRows:
    """`held` has the columns of these providers alone, by (unit, snapshot, slot)."""

    def __init__(
        self, providers: Providers, offers: Offers, reserve_limits: ReserveLimits, held: Array
    ) -> None:
        self._providers, self._offers, self._holdings, self._held = (
            providers,
            offers,
            reserve_limits,
            held,
        )
        self._owner = np.tile(providers.owner, providers.shape[0])

    def add(self, sheet: Extension, market: Market, limits: Sequence[OutputLimits]) -> None:
        amounts, program = self._amounts(), market.program
        for limit in limits:
            taken, offers = amounts[limit.kind]
            rows = by_unit(self._providers.spread(limit.component, limit.rows, -1))
            cells = np.flatnonzero(offers & (rows >= 0))
            rows = rows.ravel()[cells]
            lower, upper, matrix = (
                program.row_lower[rows],
                program.row_upper[rows],
                program.matrix[rows],
            )
            matrix.resize((len(rows), sheet.n_columns))
            is_upper = np.isfinite(upper)
            matrix += sp.diags_array(2.0 * is_upper - 1) @ taken.matrix(sheet.n_columns)[cells]
            owner = self._owner[cells // offers.shape[1]]
            sheet.add_matrix(owner, matrix, np.where(is_upper, -np.inf, lower), upper)
        sheet.add_rows(self._owner, self._further_rows())

    def _columns(self, attribute: str) -> Array:
        return by_unit(self._providers.columns(attribute))

    def _series(self, attribute: str, default: float = np.nan) -> Array:
        return by_unit(self._providers.series(attribute, default))

    def _sum(self, way: int, *, ramped: bool = False, hours: bool = False) -> tuple[Linear, Array]:
        """Add up some slots, as MW or as MWh. Also flag the cells that have any."""
        chosen = np.where(self._holdings.slots(way, ramped=ramped), self._held, -1)
        weight = by_unit(self._offers.duration) if hours else 1.0
        return Linear.of(chosen, weight), np.any(chosen >= 0, axis=2)

    def _amounts(self) -> dict[str, tuple[Linear, Array]]:
        """Return, by kind of PyPSA's limits, what reserve takes from it, and in which cells."""
        (up, has_up), (down, has_down) = self._sum(UP), self._sum(DOWN)
        ramped, has_ramped = self._sum(UP, ramped=True)
        is_foreseen = np.roll(has_ramped, 1, axis=1) & ~self._holdings.is_boundary
        headroom = Linear.of(self._columns("p_nom")) * by_unit(headroom_share(self._providers))
        discharge, charge = (Linear.of(self._columns(a)) for a in ("p_dispatch", "p_store"))
        drawn, stored = (self._sum(way, hours=True)[0] for way in (UP, DOWN))
        out, into = (self._series(f"efficiency_{a}", 1.0) for a in ("dispatch", "store"))
        return {
            "upper": (up, has_up),
            "lower": (down, has_down),
            "ramp-up": (ramped, has_ramped),
            "ramp-down": self._sum(DOWN, ramped=True),
            "stop": (ramped.lag() - headroom, is_foreseen),
            "discharge": (up - charge, has_up),
            "charge": (down - discharge, has_down),
            "empty": (drawn * (1 / np.maximum(out, ROUNDING)), has_up),
            "full": (stored * into, has_down),
        }

    def _further_rows(self) -> Iterator[Rows]:
        status = self._columns("status")
        on = Linear.of(status)
        yield from self._holdings.output_limits(
            on, np.where(status[..., None] >= 0, self._held, -1)
        )

        capacity = Linear.of(self._columns("p_nom"))
        for held, share in zip(self._held.T, by_unit(self._offers.share).T, strict=True):
            is_limited = (held.T >= 0) & np.isfinite(share.T)
            in_time = capacity * np.where(is_limited, share.T, 0.0)
            yield Rows("reserve-response", Linear.of(held.T) - in_time, "<=", where=is_limited)

        # PyPSA has no row of its own for the output before a stop of a unit of fixed size.
        ramped, has_ramped = self._sum(UP, ramped=True)
        running, stopping = (self._series(f"ramp_limit_{a}") for a in ("down", "shut_down"))
        stop = np.where(np.isnan(stopping), np.where(np.isnan(running), np.inf, 1.0), stopping)
        # Each cell's row is about a stop in the next snapshot.
        stop = np.roll(stop + by_unit(headroom_share(self._providers)), -1, axis=1)
        size, top = by_unit(self._providers.size), self._series("p_max_pu")
        has_next = np.roll((status >= 0) & self._follows_on(), -1, axis=1)
        where = has_ramped & (status >= 0) & has_next & np.isfinite(size) & (stop < top)
        top, stop = (np.where(where, a, 0.0) * np.where(where, size, 0.0) for a in (top, stop))
        reach = on * stop + on.lead() * (top - stop)
        yield Rows(
            "reserve-stop", Linear.of(self._columns("p")) + ramped - reach, "<=", where=where
        )

    def _follows_on(self) -> Array:
        """Flag the snapshots whose stop limits the reserve before. Ramps end with each period."""
        snapshots = self._providers.layout.window.snapshots
        period = snapshots.codes[0] if snapshots.nlevels > 1 else np.zeros(len(snapshots))
        return np.append(False, period[1:] == period[:-1]) & ~self._holdings.is_boundary
