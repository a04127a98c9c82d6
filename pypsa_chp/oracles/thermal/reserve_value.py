"""What reserve earns a thermal unit at given prices, restated as a cost of its output.

A *slot* is one way to hold one product. A unit gives the room that its output leaves to the
best-paid slot first. With the slots ranked by their gain per MW, it therefore earns

    sum over ranks k of (gain[k] - gain[k + 1]) * min(room of the slots up to k, room left)

which is concave in the output. So the recursion needs no state for reserve.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array, earlier, pick
from pypsa_chp.hull.reserve_limits import DOWN, IDLE, UP
from pypsa_chp.market.market import RESERVE, Market
from pypsa_chp.oracles.thermal import ramped_reserve as term


@dataclass(frozen=True)
class SlotRanking:
    """The slots of one direction, best paid first. Arrays are (unit, snapshot, rank)."""

    order: Array  # the slot that has each rank
    step: Array  # per MW: by how much the gain falls to the next rank, or to zero
    free: Array  # MW: the room of the slots up to this rank that no ramp limits
    ramped: Array  # MW: the room of those that must fit within the ramp


class DirectedReserve:
    """The fleet's reserve in one direction: UP, DOWN, or IDLE for that of units that are off.

    Output counts as `direction` times itself here, so every limit is an upper one. All limits are
    (unit, snapshot) in MW, and net of the least reserve that a unit must hold. Output plus reserve
    reaches at most `end`. Where a unit `has_ramped` slots, output plus their reserve also stays
    within `ramp` of the output before, and below the `ceilings`: always, at a start, before a stop.
    """

    def __init__(self, market: Market, direction: int) -> None:
        fleet, units, limits = market.fleet, market.fleet.units, market.fleet.reserve_limits
        is_offered = limits.slots(direction) & (fleet.columns[..., RESERVE:] >= 0)
        self.direction, self.slots = direction, np.flatnonzero(is_offered.any(axis=(0, 1)))
        ends = {UP: units.capacity, DOWN: -units.floor, IDLE: limits.idle_capacity}
        self.end = ends[direction] - limits.total(limits.least, direction)
        lowest = np.minimum(direction * units.lower, direction * units.upper)
        widest = np.maximum(self.end - lowest, 0.0)
        most = pick(market.program.upper, fleet.columns[..., RESERVE:]) - limits.least
        self._room = (np.clip(most, 0.0, widest[..., None]) * is_offered)[..., self.slots]
        self._is_ramped = limits.is_ramped[:, None, self.slots]

        self.has_ramped = (is_offered & limits.is_ramped[:, None]).any(axis=2)
        self.is_ramped = bool(self.has_ramped.any())
        if self.is_ramped:
            held = limits.total(limits.least, direction, ramped=True)
            self.ramp = (units.ramp_up if direction == UP else units.ramp_down) - held
            self.ceilings = [limit - held for limit in limits.ceilings(units, direction)]
            reach = np.min([earlier(lowest, 0.0) + self.ramp, *self.ceilings], axis=0)
            self._can_bind, self._was_on = reach < self.end, units.initially_on

    def ranked(self, gain: Array) -> SlotRanking:
        """Rank the slots by what a MW in each gains. `gain` is (unit, snapshot, any slot)."""
        gain = gain[..., self.slots]
        room, order = np.where(gain >= 0, self._room, 0.0), np.argsort(-gain, axis=2, kind="stable")

        def by_rank(values: Array) -> Array:
            return values if len(self.slots) == 1 else np.take_along_axis(values, order, axis=2)

        step = -np.diff(by_rank(np.maximum(gain, 0.0)), append=0.0)
        free, ramped = by_rank(room * ~self._is_ramped), by_rank(room * self._is_ramped)
        return SlotRanking(order, step, free.cumsum(axis=2), ramped.cumsum(axis=2))

    def loss_terms(self, ranking: SlotRanking) -> Array:
        """Return the `terms` of `ramped_reserve`, as (unit, snapshot, rank, field)."""
        terms = np.empty((*ranking.step.shape, term.FIELDS))
        terms[..., term.SIGN] = self.direction
        terms[..., term.WEIGHT] = ranking.step * ((ranking.ramped > 0) & self._can_bind[..., None])
        terms[..., term.WIDTH] = ranking.ramped
        terms[..., term.LEVEL] = self.end[..., None] - ranking.free
        terms[..., term.RAMP] = self.ramp[..., None]
        terms[..., term.CEILING :] = np.stack(self.ceilings, axis=2)[:, :, None]
        return terms

    def held(self, ranking: SlotRanking, dispatch: Array, status: Array) -> Array:
        """Return the best reserve beyond the least, in MW by (unit, snapshot, one of `slots`)."""
        output, ramped = self.direction * dispatch, ranking.ramped
        if self.is_ramped:
            always, at_start, at_stop = self.ceilings
            starts = status > earlier(status, self._was_on)
            stops_next = np.diff(status, append=1.0) < 0
            reach = np.where(starts, at_start, np.minimum(always, earlier(output, 0.0) + self.ramp))
            reach = np.where(stops_next, np.minimum(reach, at_stop), reach)
            ramped = np.minimum(ramped, np.maximum(reach - output, 0.0)[..., None])
        together = np.minimum(ranking.free + ramped, np.maximum(self.end - output, 0.0)[..., None])
        held = np.empty(together.shape)
        np.put_along_axis(held, ranking.order, np.diff(together, prepend=0.0), axis=2)
        return held * (1 - status if self.direction == IDLE else status)[..., None]


def directed_reserves(market: Market) -> list[DirectedReserve]:
    """Return the directions in which some unit offers reserve."""
    directions = (UP, DOWN, IDLE) if market.fleet.reserve_limits.direction.size else ()
    reserves = (DirectedReserve(market, direction) for direction in directions)
    return [reserve for reserve in reserves if len(reserve.slots)]
