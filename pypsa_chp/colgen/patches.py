"""The thermal fleet's columns in the master: local changes to one schedule per unit.

Plain Dantzig-Wolfe mixes whole schedules, so a unit that is marginal in many snapshots needs a
column for each combination. Here every unit has a *key* schedule, and any other schedule is cut
into *patches* wherever it passes through the same state as the key. Patches that do not overlap
can be applied together in any selection, and the result is again a true schedule.

The master gives each patch a weight, with at most 1 in total on every snapshot of a unit. That is
an interval matrix, whose vertices are selections of patches that do not overlap. So every solution
is a convex combination of true schedules, as the certificate requires.

Where units may withdraw, doing nothing is a patch over the whole horizon that is never cut.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array, pick, ranges
from pypsa_chp.hull.reserve_limits import DOWN, UP
from pypsa_chp.hull.units import Units
from pypsa_chp.market.market import DISPATCH, RESERVE, STATUS, Fleet, Market
from pypsa_chp.tolerances import TIGHT

CELLS_AT_ONCE = 1_000_000  # bounds the memory of whole schedules that are being cut


@dataclass
class _Pool:
    """One entry per patch; `values` holds their decisions and cost, snapshot after snapshot."""

    first: Array  # as a cell: unit * snapshots + snapshot
    length: Array
    tag: Array  # a hash of the content
    weight: Array
    basic: Array
    idle: Array  # master solves since it was last used
    withdraws: Array
    values: Array

    @property
    def offsets(self) -> Array:
        return np.cumsum(self.length) - self.length

    @property
    def cells(self) -> Array:
        return ranges(self.first, self.length)

    @property
    def patch_of_entry(self) -> Array:
        return np.repeat(np.arange(len(self.first)), self.length)

    def take(self, index: Array) -> _Pool:
        entries = ranges(self.offsets[index], self.length[index])
        arrays = (getattr(self, f.name)[index] for f in fields(self)[:-1])
        return _Pool(*arrays, self.values[entries])  # type: ignore[call-arg]

    def merged(self, others: list[_Pool]) -> _Pool:
        """Join pools, keeping the first of equal patches with their total weight."""
        both = _Pool(
            *(np.concatenate([getattr(p, f.name) for p in (self, *others)]) for f in fields(self))
        )
        _, first, group = np.unique(both.tag, return_index=True, return_inverse=True)
        both.weight[first] = np.bincount(group, both.weight)
        return both.take(np.sort(first))


class Patches:
    """The key schedules, and the pool of patches to them."""

    def __init__(self, market: Market, key: Array) -> None:
        self._fleet = market.fleet
        self._n_columns = market.program.n_columns
        self._column_cost = pick(market.program.cost, market.fleet.columns)
        self._count = key.shape[1]
        self.key = self._costed(np.arange(len(key)), key)
        random = np.random.default_rng(0).integers(0, 2**63, key.shape, dtype=np.uint64)
        self._salt = random.reshape(-1, key.shape[2])
        self.pool = self._cut(np.zeros(0, dtype=np.int64), key[:0], np.zeros(0))

    def __len__(self) -> int:
        return len(self.pool.first)

    def offer(self, plans: Iterable[Array]) -> int:
        """Add the patches that lead from the keys to these plans. Return how many are new."""
        known, fresh = len(self), []
        for plan in plans:
            units = np.flatnonzero((np.abs(plan - self.key[..., :-1]) > TIGHT).any(axis=(1, 2)))
            fresh.append(self._cut(units, plan[units], np.zeros(len(units))))
        self.pool = self.pool.merged(fresh)
        return len(self) - known

    def offer_withdrawals(self, units: Array) -> int:
        """Add the patches by which these units do nothing. Return how many are new."""
        known, first, never = len(self), units * self._count, np.zeros(len(units), dtype=bool)
        nothing = np.zeros((len(units) * self._count, self.key.shape[2]))
        length, tag = np.full(len(units), self._count), self._salt[first, 0]
        fresh = _Pool(first, length, tag, never * 0.0, never, never * 0, ~never, nothing)
        self.pool = self.pool.merged([fresh])
        return len(self) - known

    def key_point(self) -> tuple[Array, float]:
        """Return the keys as a point of the market, and their cost."""
        x = np.zeros(self._n_columns)
        self._fleet.put(x, self.key[..., :-1])
        return x, float(self.key[..., -1].sum())

    def changes(self) -> tuple[sp.csc_array, Array]:
        """Return what each patch changes in the market's columns, and in cost."""
        cells, patch = self.pool.cells, self.pool.patch_of_entry
        change = self.pool.values - self._flat(self.key)[cells]
        entry, decision = np.nonzero(np.abs(change[:, :-1]) > TIGHT)
        places = self._flat(self._fleet.columns)[cells[entry], decision], patch[entry]
        matrix = sp.csc_array((change[entry, decision], places), shape=(self._n_columns, len(self)))
        return matrix, np.bincount(patch, change[:, -1], len(self))

    def overlaps(self) -> tuple[sp.csr_array, Array]:
        """Return a row for each maximal set of patches that share a cell, and those cells."""
        pool, size = self.pool, self.key.shape[0] * self._count
        begun = np.cumsum(np.bincount(pool.first, minlength=size + 1))
        ended = np.cumsum(np.bincount(pool.first + pool.length, minlength=size + 1))
        starts = np.unique(pool.first)
        maximal = np.diff(ended[starts], append=len(self)) > 0
        shared = starts[maximal & ((begun - ended)[starts] > 1)]
        row = np.full(size, -1)
        row[shared] = np.arange(len(shared))
        row = row[pool.cells]
        places = row[row >= 0], pool.patch_of_entry[row >= 0]
        return sp.csr_array((np.ones(len(places[0])), places), (len(shared), len(self))), shared

    def record(self, weight: Array, basic: Array, patience: int) -> None:
        """Take the master's solution, and forget the patches that it has long ignored."""
        pool = self.pool
        pool.weight, pool.basic = np.clip(weight, 0.0, 1.0), basic
        pool.idle = np.where(basic | (weight > TIGHT), 0, pool.idle + 1)
        self.pool = pool.take(np.flatnonzero(pool.idle <= patience))

    def move_keys(self) -> None:
        """Apply the dominant patches to the keys, so that later patches come out short."""
        pool = self.pool
        applied = self._dominant()
        if not applied.any():
            return
        cells, patch = pool.cells, pool.patch_of_entry
        size = self.key.shape[0] * self._count
        old_key = self.key.copy()
        self._flat(self.key)[cells[applied[patch]]] = pool.values[applied[patch]]
        moved = np.full(size, -1)
        moved[cells[applied[patch]]] = patch[applied[patch]]

        # Any patch on or beside a moved stretch is laid out as a whole schedule and cut anew.
        total = np.append(0, np.cumsum(moved >= 0))
        ends = np.maximum(pool.first - 1, 0), np.minimum(pool.first + pool.length + 1, size)
        affected = (total[ends[1]] > total[ends[0]]) & ~pool.withdraws
        weight = np.where(applied, np.maximum(1 - self._overlapping_weight(), 0.0), pool.weight)
        fresh = []
        chosen = np.flatnonzero(affected)
        for batch in np.array_split(chosen, len(chosen) * self._count // CELLS_AT_ONCE + 1):
            part = pool.take(batch)
            units, begin = np.divmod(part.first, self._count)
            undo = self._span_of_moves(part, moved)
            plans = np.where(undo[..., None], old_key[units], self.key[units])
            own = ~applied[batch][part.patch_of_entry]
            plans[part.patch_of_entry[own], ranges(begin, part.length)[own]] = part.values[own]
            fresh.append(self._cut(units, plans[..., :-1], weight[batch], part))
        self.pool = pool.take(np.flatnonzero(~affected)).merged(fresh)

    def _span_of_moves(self, part: _Pool, moved: Array) -> Array:
        """Mark each patch's snapshots, widened to the ends of the moved stretches it reaches."""
        pool = self.pool
        last = part.first + part.length - 1
        left, right = moved[part.first], moved[last]
        begin = np.where(left >= 0, pool.first[left], part.first) % self._count
        end = np.where(right >= 0, (pool.first + pool.length - 1)[right], last) % self._count
        time = np.arange(self._count)
        return (time >= begin[:, None]) & (time <= end[:, None])

    def _overlapping_weight(self) -> Array:
        """Return the total weight of the patches that overlap each patch, itself included."""
        pool, size = self.pool, self.key.shape[0] * self._count
        end = pool.first + pool.length
        begun = np.cumsum(np.bincount(pool.first, pool.weight, size + 1))
        return begun[end - 1] - np.cumsum(np.bincount(end, pool.weight, size + 1))[pool.first]

    def _dominant(self) -> Array:
        """Flag patches that outweigh the key and their rivals, and can replace it without loss."""
        pool = self.pool
        if not len(self):
            return np.zeros(0, dtype=bool)
        around = self._overlapping_weight()
        # The margin keeps two schedules of like weight from taking turns as the key.
        eligible = (around <= 1 + 1e-6) & (pool.weight > 1 - around + 0.2) & ~pool.withdraws
        rank = np.where(eligible, np.argsort(np.argsort(pool.weight, kind="stable")), -1)
        top = np.full(self.key.shape[0] * self._count, -1)
        np.maximum.at(top, pool.cells, rank[pool.patch_of_entry])
        return eligible & (np.maximum.reduceat(top[pool.cells], pool.offsets) == rank)

    def _cut(self, units: Array, plans: Array, weight: Array, source: _Pool | None = None) -> _Pool:
        """Cut whole schedules into patches to the keys."""
        count, fleet = self._count, self._fleet.take(units)
        change, described = plans - self.key[units, :, :-1], fleet.units
        begins = np.ones(change.shape[:2], dtype=bool)
        begins[:, 1:] = _meetings(fleet, plans, self.key[units, :, :-1])

        start = np.flatnonzero(begins)
        length = np.diff(start, append=begins.size)
        differs = np.append(0, np.cumsum((np.abs(change) > TIGHT).any(axis=2)))
        kept = differs[start + length] > differs[start]
        start, length = start[kept], length[kept]
        plan, time = np.divmod(start, count)
        first = units[plan] * count + time
        values = self._flat(self._costed(units, plans, described))[ranges(start, length)]
        bits = np.round(values[:, :-1], 9) + 0.0
        mixed = (bits.view(np.uint64) ^ self._salt[ranges(first, length)]) * np.uint64(_MIXER)
        mixed = ((mixed ^ (mixed >> np.uint64(32))) * np.uint64(_MIXER)).sum(axis=1)
        tag = np.add.reduceat(mixed, np.cumsum(length) - length) if len(start) else mixed
        basic = np.zeros(len(plan), dtype=bool) if source is None else source.basic[plan]
        idle = np.zeros(len(plan), dtype=np.int64) if source is None else source.idle[plan]
        return _Pool(first, length, tag, weight[plan], basic, idle, np.zeros_like(basic), values)

    def _costed(self, units: Array, plans: Array, described: Units | None = None) -> Array:
        """Append each snapshot's cost to the decisions."""
        described = self._fleet.units if described is None else described
        cost = described.cost(plans[..., DISPATCH], plans[..., STATUS])
        cost += np.einsum("utk,utk->ut", self._column_cost[units], plans)
        return np.concatenate([plans, cost[..., None]], axis=2)

    @staticmethod
    def _flat(values: Array) -> Array:
        return values.reshape(-1, values.shape[2])


def _meetings(fleet: Fleet, plans: Array, key: Array) -> Array:
    """Flag, from the second snapshot on, where either schedule may follow on from the other."""
    units, reserve_limits, categories = fleet.units, fleet.reserve_limits, fleet.units.categories
    own, keys = plans[..., STATUS], key[..., STATUS]
    settled = units.obligation(own) == units.obligation(keys)
    if categories.lags.size:
        time_off = (
            np.minimum(categories.off_so_far(s), categories.longest[:, None]) for s in (own, keys)
        )
        settled &= np.equal(*time_off)
    # Each side of a cut may use half of the ramp that the key leaves unused.
    gentle, shift = True, plans[..., DISPATCH] - key[..., DISPATCH]
    called = (reserve_limits.called(a[..., DISPATCH], a[..., RESERVE:]) for a in (plans, key))
    for way, ramp, new, old in zip(
        (UP, DOWN), reserve_limits.binding_ramps(units), *called, strict=True
    ):
        unused = ramp[:, 1:] - way * (old[:, 1:] - key[:, :-1, DISPATCH])
        gentle &= np.maximum(way * (new - old)[:, 1:], -way * shift[:, :-1]) <= unused / 2 + TIGHT
    same, running = own == keys, keys[:, 1:] * keys[:, :-1] > 0
    return same[:, 1:] & same[:, :-1] & settled[:, :-1] & (gentle | ~running)


def overlap_duals(overlaps: sp.csr_array, gain: Array) -> Array:
    """Return the overlap rows' duals where each patch gains this much: none then gains on net."""
    by_patch = sp.csc_array(overlaps)
    patches = np.flatnonzero((np.diff(by_patch.indptr) > 0) & (gain > 0))
    first, last = (by_patch.indices[i[patches]] for i in (by_patch.indptr, by_patch.indptr[1:] - 1))
    best = np.zeros(overlaps.shape[0] + 1)  # the gain of the best selection before each row
    for row in range(overlaps.shape[0]):
        ending = last == row
        best[row + 1] = (best[first[ending]] + gain[patches[ending]]).max(initial=best[row])
    return -np.diff(best)


_MIXER = 0x9E3779B97F4A7C15
