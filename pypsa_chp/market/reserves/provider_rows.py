"""The limits on reserve for providers outside the thermal fleet.

Most are copies of PyPSA's own limits on output, tightened by the reserve. So they also apply to
extendable and maintained capacity, and follow whatever `extra_functionality` did to those rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.hull.algebra import Linear, RowFamily
from pypsa_chp.hull.reserve_limits import DOWN, UP, ReserveLimits
from pypsa_chp.market.builder import MarketBuilder
from pypsa_chp.market.reserves.offers import Offers, headroom_share
from pypsa_chp.market.reserves.providers import Providers, by_unit
from pypsa_chp.network.model.output_limits import OutputLimits
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import ROUNDING


@dataclass(frozen=True)
class ProviderRows:
    """Writes those rows. Arrays run over (unit, snapshot): a unit is a provider in a scenario."""

    providers: Providers
    offers: Offers
    limits: ReserveLimits
    held: Array  # the reserve's columns over (unit, snapshot, slot); `ABSENT` for the fleet

    def add(
        self, builder: MarketBuilder, program: Program, originals: Sequence[OutputLimits]
    ) -> None:
        """Add the tightened copies of PyPSA's rows in `program`, then the rows that it lacks."""
        terms, owner = self._reserve_terms(), self.providers.unit_owner
        for original in originals:
            term, is_offered = terms[original.kind]
            rows = by_unit(self.providers.spread(original.component, original.rows, ABSENT))
            cells = np.flatnonzero(is_offered & (rows >= 0))
            rows = rows.ravel()[cells]
            matrix, upper = program.matrix[rows], program.row_upper[rows]
            matrix.resize((len(rows), builder.n_columns))
            # The reserve is added under an upper limit, and subtracted above a lower one.
            is_upper = np.isfinite(upper)
            matrix += sp.diags_array(2.0 * is_upper - 1) @ term.matrix(builder.n_columns)[cells]
            lower = np.where(is_upper, -np.inf, program.row_lower[rows])
            builder.add_matrix(owner[cells // is_offered.shape[1]], matrix, lower, upper)
        builder.add_rows(owner, [*self._offer_rows(), self._shut_down_rows()])

    def _columns(self, attribute: str) -> Array:
        return by_unit(self.providers.columns(attribute))

    def _series(self, attribute: str, default: float = np.nan) -> Array:
        return by_unit(self.providers.series(attribute, default))

    def _reserve_terms(self) -> dict[str, tuple[Linear, Array]]:
        """Return, by `OutputLimits.kind`, the room that reserve takes there, and in which cells."""
        column_sum, hours = self.limits.column_sum, by_unit(self.offers.duration)
        (up, has_up), (down, has_down) = column_sum(self.held, UP), column_sum(self.held, DOWN)
        ramped, has_ramped = column_sum(self.held, UP, ramped=True)
        is_foreseen = np.roll(has_ramped, 1, axis=1) & ~self.limits.is_boundary
        headroom = Linear.of(self._columns("p_nom")) * by_unit(headroom_share(self.providers))
        discharge, charge = (Linear.of(self._columns(a)) for a in ("p_dispatch", "p_store"))
        drawn, stored = (column_sum(self.held, d, weight=hours)[0] for d in (UP, DOWN))  # MWh
        out, into = (self._series(f"efficiency_{a}", 1.0) for a in ("dispatch", "store"))
        return {
            "upper": (up, has_up),
            "lower": (down, has_down),
            "ramp-up": (ramped, has_ramped),
            "ramp-down": column_sum(self.held, DOWN, ramped=True),
            "stop": (ramped.lag() - headroom, is_foreseen),
            # Storage can also deliver upward reserve by ceasing to charge, and vice versa.
            "discharge": (up - charge, has_up),
            "charge": (down - discharge, has_down),
            # It needs the energy, or the room for it, to deliver for the product's duration.
            "empty": (drawn * (1 / np.maximum(out, ROUNDING)), has_up),
            "full": (stored * into, has_down),
        }

    def _offer_rows(self) -> Iterator[RowFamily]:
        """Yield the offers' limits that depend on a status or on an extendable capacity."""
        status = self._columns("status")
        with_status = np.where(status[..., None] >= 0, self.held, ABSENT)
        yield from self.limits.offer_rows(Linear.of(status), with_status)

        capacity, shares = Linear.of(self._columns("p_nom")), by_unit(self.offers.response_share)
        for slot in range(self.held.shape[2]):
            held, share = self.held[..., slot], shares[..., slot]
            # reserve <= the share of the capacity that ramps within the response time
            is_limited = (held >= 0) & np.isfinite(share)
            in_time = capacity * np.where(is_limited, share, 0.0)
            yield RowFamily("reserve-response", Linear.of(held) - in_time, "<=", where=is_limited)

    def _shut_down_rows(self) -> RowFamily:
        """Limit output plus reserve within the ramp in the snapshot before a stop.

        For a unit of fixed size, PyPSA has no row on that output alone which could be copied:

            p[t] + reserve[t] <= stop * status[t] + (top - stop) * status[t+1]

        `top` is the available capacity, and `stop` the shut-down limit with its headroom.
        """
        status = self._columns("status")
        ramped, has_ramped = self.limits.column_sum(self.held, UP, ramped=True)
        running, stopping = (self._series(f"ramp_limit_{a}") for a in ("down", "shut_down"))
        stop = np.where(np.isnan(stopping), np.where(np.isnan(running), np.inf, 1.0), stopping)
        stop = np.roll(stop + by_unit(headroom_share(self.providers)), -1, axis=1)
        size, top = by_unit(self.providers.size), self._series("p_max_pu")
        has_next = np.roll((status >= 0) & self._follows_on(), -1, axis=1)
        where = has_ramped & (status >= 0) & has_next & np.isfinite(size) & (stop < top)
        top, stop = (np.where(where, a, 0.0) * np.where(where, size, 0.0) for a in (top, stop))
        on, dispatch = Linear.of(status), Linear.of(self._columns("p"))
        ceiling = on * stop + on.lead() * (top - stop)
        return RowFamily("reserve-stop", dispatch + ramped - ceiling, "<=", where=where)

    def _follows_on(self) -> Array:
        """Flag the snapshots in which a stop limits the reserve of the snapshot before.

        Those are all but the first of the horizon, of an investment period and of a rolling window.
        """
        snapshots = self.providers.layout.window.snapshots
        period = snapshots.codes[0] if snapshots.nlevels > 1 else np.zeros(len(snapshots))
        return np.append(False, period[1:] == period[:-1]) & ~self.limits.is_boundary
