"""What reserve earns a thermal unit at some prices, as costs of its output.

Room goes to the best-paid slot first. So the earnings are a sum over the slots, in that order: the
step from each one's gain down to the next one's, times what all slots so far can hold together.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_chp.arrays import Array, earlier, pick
from pypsa_chp.hull.reserve_limits import DOWN, IDLE, UP
from pypsa_chp.market.market import RESERVE, Market
from pypsa_chp.oracles.thermal import ramped_reserve


@dataclass(frozen=True)
class Ranking:
    """The slots of one way, best paid first. Arrays run over (unit, snapshot, rank)."""

    order: Array
    step: Array  # of the gain, down to the next rank
    free: Array  # the room of all slots up to this rank that no ramp limits
    ramped: Array  # and of those within the ramp


class Side:
    """The slots of one way. Output counts as `way` times itself, and only from the least held."""

    def __init__(self, market: Market, way: int) -> None:
        fleet, units, reserve_limits = market.fleet, market.fleet.units, market.fleet.reserve_limits
        is_own = reserve_limits.slots(way) & (fleet.columns[..., RESERVE:] >= 0)
        self.way, self.slots = way, np.flatnonzero(is_own.any(axis=(0, 1)))
        ends = {UP: units.capacity, DOWN: -units.floor, IDLE: reserve_limits.idle_capacity}
        self.end = ends[way] - reserve_limits.total(reserve_limits.least, way)
        widest = np.maximum(self.end - np.minimum(way * units.lower, way * units.upper), 0.0)
        most = pick(market.program.upper, fleet.columns[..., RESERVE:]) - reserve_limits.least
        self._room = (np.clip(most, 0.0, widest[..., None]) * is_own)[..., self.slots]
        self._is_ramped = reserve_limits.is_ramped[:, None, self.slots]

        self.has_ramped = (is_own & reserve_limits.is_ramped[:, None]).any(axis=2)
        self.is_ramped = bool(self.has_ramped.any())
        if self.is_ramped:
            held = reserve_limits.total(reserve_limits.least, way, ramped=True)
            self.ramp = (units.ramp_up if way == UP else units.ramp_down) - held
            self.ceilings = [limit - held for limit in reserve_limits.ceilings(units, way)]
            lowest = np.minimum(way * earlier(units.lower, 0.0), way * earlier(units.upper, 0.0))
            self._can_bind = np.min([lowest + self.ramp, *self.ceilings], axis=0) < self.end
            self._was_on, self._is_first = units.initially_on, np.arange(units.n_snapshots) == 0

    def ranked(self, gain: Array) -> Ranking:
        gain = gain[..., self.slots]
        room, order = np.where(gain >= 0, self._room, 0.0), np.argsort(-gain, axis=2, kind="stable")

        def by_rank(values: Array) -> Array:
            return values if len(self.slots) == 1 else np.take_along_axis(values, order, axis=2)

        free, ramped = (
            by_rank(room * a).cumsum(axis=2) for a in (~self._is_ramped, self._is_ramped)
        )
        return Ranking(order, -np.diff(by_rank(np.maximum(gain, 0.0)), append=0.0), free, ramped)

    def terms(self, ranking: Ranking) -> Array:
        """Return what ramps make the unit forgo, as `forgone` takes it."""
        terms = np.empty((*ranking.step.shape, ramped_reserve.FIELDS))
        terms[..., ramped_reserve.WAY] = self.way
        terms[..., ramped_reserve.WEIGHT] = ranking.step * (
            (ranking.ramped > 0) & self._can_bind[..., None]
        )
        terms[..., ramped_reserve.WIDTH] = ranking.ramped
        terms[..., ramped_reserve.LEVEL] = self.end[..., None] - ranking.free
        terms[..., ramped_reserve.RAMP] = self.ramp[..., None]
        terms[..., ramped_reserve.CEILING :] = np.stack(self.ceilings, axis=2)[:, :, None]
        return terms

    def held(self, ranking: Ranking, dispatch: Array, status: Array) -> Array:
        """Return the best reserve beyond the least, by (unit, snapshot, slot of this way)."""
        output, ramped = self.way * dispatch, ranking.ramped
        if self.is_ramped:
            always, at_start, at_stop = self.ceilings
            starts = status > earlier(status, self._was_on)
            stops = (status > np.roll(status, -1, axis=1)) & ~np.roll(self._is_first, -1)
            reach = np.where(starts, at_start, np.minimum(always, earlier(output, 0.0) + self.ramp))
            reach = np.where(stops, np.minimum(reach, at_stop), reach)
            ramped = np.minimum(ramped, np.maximum(reach - output, 0.0)[..., None])
        together = np.minimum(ranking.free + ramped, np.maximum(self.end - output, 0.0)[..., None])
        held = np.empty(together.shape)
        np.put_along_axis(held, ranking.order, np.diff(together, prepend=0.0), axis=2)
        return held * (1 - status if self.way == IDLE else status)[..., None]


def sides_of(market: Market) -> list[Side]:
    sides = (Side(market, way) for way in (UP, DOWN, IDLE) if market.fleet.reserve_limits.way.size)
    return [side for side in sides if len(side.slots)]
