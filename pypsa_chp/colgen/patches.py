"""The thermal fleet's columns in the master: local changes to one schedule per unit.

Plain Dantzig-Wolfe combines whole schedules, so a unit that is marginal in many snapshots needs a
column for each combination. Here every unit has a *key* schedule, and any other schedule is cut
into *patches* wherever it passes through the same state as the key. Patches that do not overlap
can be applied together in any selection, and the result is again a true schedule.

The master gives each patch a weight, with at most 1 in total on every snapshot of a unit. That is
an interval matrix, whose vertices are selections of patches that do not overlap. So every solution
is a convex combination of true schedules, as the certificate requires.

The oracle's `WholePlans` become patches over the whole horizon that are never cut.

A *cell* is one unit in one snapshot, numbered `unit * snapshots + snapshot`.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, Array, ranges
from pypsa_chp.colgen.cut_points import STATE_FIELDS, CutPoints, states_of
from pypsa_chp.market.market import Market
from pypsa_chp.oracles.thermal.oracle import WholePlans
from pypsa_chp.tolerances import TIGHT

CELLS_AT_ONCE = 1_000_000  # bounds the memory of the stretches that are being cut
COST = -1  # on the last axis of keys and patches, the cost follows the decisions
# By this much weight a patch must lead the key to replace it, so that two do not take turns.
LEAD = 0.2
HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio


@dataclass
class PatchPool:
    """A set of patches. An *entry* is one cell of one patch. Arrays are (patch,) unless noted."""

    first: Array  # its first cell
    length: Array  # in snapshots
    digest: Array  # a hash of its cells and decisions
    weight: Array  # in the master's last solution
    basic: Array
    age: Array  # solves of the master since it was last used
    is_whole: Array  # whether it is never cut, nor applied to the key
    values: Array  # (entry, decision or COST), patch after patch
    states: Array  # (entry, field), as `states_of` gives them

    @property
    def offsets(self) -> Array:
        """Each patch's first entry."""
        return np.cumsum(self.length) - self.length

    @property
    def cells(self) -> Array:
        """Each entry's cell."""
        return ranges(self.first, self.length)

    @property
    def patch_of_entry(self) -> Array:
        return np.repeat(np.arange(len(self.first)), self.length)

    def take(self, index: Array) -> PatchPool:
        by_patch = {f.name: getattr(self, f.name)[index] for f in fields(self)[:-2]}
        entries = ranges(self.offsets[index], self.length[index])
        return PatchPool(**by_patch, values=self.values[entries], states=self.states[entries])

    def merged(self, others: list[PatchPool]) -> PatchPool:
        """Join pools, keeping the first of equal patches with their total weight."""
        arrays = ([getattr(pool, f.name) for pool in (self, *others)] for f in fields(self))
        both = PatchPool(*map(np.concatenate, arrays))
        _, first, group = np.unique(both.digest, return_index=True, return_inverse=True)
        both.weight[first] = np.bincount(group, both.weight)
        return both.take(np.sort(first))


@dataclass(frozen=True)
class WholeMix:
    """The whole plans in a solution of the master. The keys have the rest of each unit's weight."""

    units: Array  # (plan,): positions in the fleet
    plans: Array  # (plan, snapshot, decision)
    cost: Array  # (plan,)
    weight: Array  # (plan,)


class Patches:
    """The `key` schedules, as (unit, snapshot, decision or COST), and the `pool` of patches."""

    def __init__(self, market: Market, plans: Array) -> None:
        """`plans` are the first keys, as (unit, snapshot, decision)."""
        self._fleet, self._n_columns = market.fleet, market.program.n_columns
        self._column_cost = market.program.cost
        self._n_snapshots, self._n_cells = plans.shape[1], plans.shape[0] * plans.shape[1]
        self._cut_points = CutPoints(market.fleet)
        values, self._key_states = self._described(np.arange(len(plans)), plans)
        self.key = values.reshape(*plans.shape[:2], values.shape[1])
        self._salt = _by_cell(np.random.default_rng(0).integers(0, 2**63, plans.shape, np.uint64))
        self.pool = self._cut_plans(np.zeros(0, dtype=np.int64), plans[:0])

    def __len__(self) -> int:
        return len(self.pool.first)

    def add(self, responses: Iterable[Array], whole: WholePlans | None = None) -> None:
        """Cut each response, a (unit, snapshot, decision) array, and keep the new patches."""
        fresh, count = [], self._n_snapshots
        for plans in responses:
            units = np.flatnonzero((np.abs(plans - self.key[..., :COST]) > TIGHT).any(axis=(1, 2)))
            fresh.append(self._cut_plans(units, plans[units]))
        if whole is not None:
            values = _by_cell(np.dstack([whole.plans, whole.cost]))
            spans = whole.units * count, np.full(len(whole.units), count)
            pool = self._new_pool(*spans, values, np.zeros((len(values), STATE_FIELDS)))
            # An ordinary patch with the same decisions may cost more, so the two must not merge.
            fresh.append(replace(pool, digest=~pool.digest, is_whole=~pool.is_whole))
        self.pool = self.pool.merged(fresh)

    def key_point(self) -> tuple[Array, float]:
        """Return the keys as a point of the market, and their cost."""
        x = np.zeros(self._n_columns)
        self._fleet.put(x, self.key[..., :COST])
        return x, float(self.key[..., COST].sum())

    def changes(self) -> tuple[sp.csc_array, Array]:
        """Return what the patches change, as (column of the market, patch), and in the cost."""
        cells, patch = self.pool.cells, self.pool.patch_of_entry
        change = self.pool.values - _by_cell(self.key)[cells]
        entry, decision = np.nonzero(np.abs(change[:, :COST]) > TIGHT)
        places = _by_cell(self._fleet.columns)[cells[entry], decision], patch[entry]
        matrix = sp.csc_array((change[entry, decision], places), shape=(self._n_columns, len(self)))
        return matrix, np.bincount(patch, change[:, COST], len(self))

    def whole_plans(self, weight: Array) -> WholeMix:
        """Return the whole plans that these weights of all patches use."""
        used = np.flatnonzero(self.pool.is_whole & (weight > 0))
        pool = self.pool.take(used)
        values = pool.values.reshape(len(used), *self.key.shape[1:])
        units = pool.first // self._n_snapshots
        return WholeMix(units, values[..., :COST], values[..., COST].sum(axis=1), weight[used])

    def overlaps(self) -> tuple[sp.csr_array, Array]:
        """Return the overlap rows, as (row, patch), and the cell of each.

        There is one for each maximal set of two or more patches that share a cell. These imply the
        rows of all other cells.
        """
        pool, (begun, ended) = self.pool, self._begun_and_ended(None)
        starts = np.unique(pool.first)
        is_maximal = np.diff(ended[starts], append=len(self)) > 0  # one ends before the next begins
        shared = starts[is_maximal & ((begun - ended)[starts] > 1)]
        row_of_cell = np.full(self._n_cells, ABSENT)
        row_of_cell[shared] = np.arange(len(shared))
        row = row_of_cell[pool.cells]
        places = row[row >= 0], pool.patch_of_entry[row >= 0]
        return sp.csr_array((np.ones(len(places[0])), places), (len(shared), len(self))), shared

    def record(self, weight: Array, basic: Array, max_age: float) -> None:
        """Take the master's solution, and drop the patches unused for over `max_age` solves."""
        pool = self.pool
        pool.weight, pool.basic = np.clip(weight, 0.0, 1.0), basic
        pool.age = np.where(basic | (weight > TIGHT), 0, pool.age + 1)
        self.pool = pool.take(np.flatnonzero(pool.age <= max_age))

    def move_keys(self) -> None:
        """Apply the dominant patches to the keys, so that later patches come out short.

        An applied patch is replaced by the way back to the old key. The patches on or beside it are
        laid out on the old key and cut anew, with weights that add up to the same point. They may
        come out longer, so some selections of them can be lost until the oracle returns them.
        """
        pool = self.pool
        if not len(self):
            return
        begun, ended = self._begun_and_ended(pool.weight)
        # By patch: the weight of all patches that overlap it, itself included.
        overlapping = begun[pool.first + pool.length - 1] - ended[pool.first]
        applied = self._dominant(overlapping)
        if not applied.any():
            return
        entries, key = applied[pool.patch_of_entry], (_by_cell(self.key), self._key_states)
        cells, old_key = pool.cells[entries], [array.copy() for array in key]
        moved = np.full(self._n_cells, ABSENT)  # by cell: the patch that is applied there
        moved[cells] = pool.patch_of_entry[entries]
        key[0][cells], key[1][cells] = pool.values[entries], pool.states[entries]

        moved_before = np.append(0, np.cumsum(moved >= 0))
        begin, end = np.clip([pool.first - 1, pool.first + pool.length + 1], 0, self._n_cells)
        affected = (moved_before[end] > moved_before[begin]) & ~pool.is_whole
        pool.weight = np.where(applied, np.maximum(1 - overlapping, 0.0), pool.weight)
        chosen = np.flatnonzero(affected)
        spans = self._widened_spans(chosen, moved)
        batch = np.cumsum(spans[1] - spans[0]) // CELLS_AT_ONCE
        fresh = [
            self._cut_again(pool.take(chosen[k]), applied[chosen[k]], spans[:, k], old_key)
            for k in np.split(np.arange(len(chosen)), np.flatnonzero(np.diff(batch)) + 1)
        ]
        self.pool = pool.take(np.flatnonzero(~affected)).merged(fresh)

    def _begun_and_ended(self, weight: Array | None) -> tuple[Array, Array]:
        """Count or weigh, by cell, the patches that begin there or before, and that end before."""
        first, size = self.pool.first, self._n_cells + 1
        begun, ended = (np.bincount(at, weight, size) for at in (first, first + self.pool.length))
        return np.cumsum(begun), np.cumsum(ended)

    def _dominant(self, overlapping: Array) -> Array:
        """Flag the patches that outweigh the key and every eligible patch that overlaps them.

        Only a patch whose `overlapping` weight is at most 1 is eligible. The rest is the key's.
        """
        pool = self.pool
        beats_key = (overlapping <= 1 + 1e-6) & (pool.weight > 1 - overlapping + LEAD)
        eligible = beats_key & ~pool.is_whole
        rank = np.where(eligible, np.argsort(np.argsort(pool.weight, kind="stable")), ABSENT)
        top = np.full(self._n_cells, ABSENT)
        np.maximum.at(top, pool.cells, rank[pool.patch_of_entry])
        return eligible & (np.maximum.reduceat(top[pool.cells], pool.offsets) == rank)

    def _widened_spans(self, patches: Array, moved: Array) -> Array:
        """Return the first and the last cell of each patch, with the applied ones at its ends."""
        first, last = self.pool.first, self.pool.first + self.pool.length - 1
        left, right = moved[first[patches]], moved[last[patches]]
        return np.array(
            [first[np.where(left >= 0, left, patches)], last[np.where(right >= 0, right, patches)]]
        )

    def _cut_again(
        self, part: PatchPool, is_applied: Array, spans: Array, old_key: list[Array]
    ) -> PatchPool:
        """Lay patches out on the old key over their widened spans, and cut them against the new.

        The stretch that is cut has a cell of the new key at each end, since the ramp into that may
        forbid a cut. Beyond it the plan has the key's state, so the work does not grow with the
        horizon.
        """
        count, (begin, last) = self._n_snapshots, spans
        first = begin - (begin % count > 0)
        length = last + 1 + (last % count < count - 1) - first
        cells, offsets = ranges(first, length), np.cumsum(length) - length
        is_old = (cells >= np.repeat(begin, length)) & (cells <= np.repeat(last, length))
        stays = ~is_applied[part.patch_of_entry]
        own = ranges(offsets + part.first - first, part.length)[stays]
        laid_out, key = [], (_by_cell(self.key), self._key_states)
        for old, new, patch in zip(old_key, key, (part.values, part.states), strict=True):
            laid_out.append(np.where(is_old[:, None], old[cells], new[cells]))
            laid_out[-1][own] = patch[stays]
        cut, source = self._cut(first, length, *laid_out)
        return replace(
            cut, weight=part.weight[source], basic=part.basic[source], age=part.age[source]
        )

    def _described(self, units: Array, plans: Array) -> tuple[Array, Array]:
        """Return the `values` and the `states` of whole plans of these units, cell after cell."""
        fleet = self._fleet.take(units)
        cost = fleet.cost(plans, self._column_cost)
        return _by_cell(np.dstack([plans, cost])), _by_cell(states_of(fleet, plans))

    def _cut_plans(self, units: Array, plans: Array) -> PatchPool:
        spans = units * self._n_snapshots, np.full(len(units), self._n_snapshots)
        return self._cut(*spans, *self._described(units, plans))[0]

    def _cut(
        self, first: Array, length: Array, values: Array, states: Array
    ) -> tuple[PatchPool, Array]:
        """Cut stretches of plans into patches, and leave out the pieces that equal the key.

        Also return, by patch, the position of the stretch that it came from.
        """
        cells, offsets = ranges(first, length), np.cumsum(length) - length
        key = _by_cell(self.key)[cells]
        begins = self._cut_points.flags(cells, (values, states), (key, self._key_states[cells]))
        begins[offsets] = True
        start = np.flatnonzero(begins)
        size = np.diff(start, append=len(cells))
        is_different = (np.abs(values - key)[:, :COST] > TIGHT).any(axis=1)
        differing_before = np.append(0, np.cumsum(is_different))
        differs = differing_before[start + size] > differing_before[start]
        start, size = start[differs], size[differs]
        entries = ranges(start, size)
        pool = self._new_pool(cells[start], size, values[entries], states[entries])
        return pool, np.searchsorted(offsets, start, "right") - 1

    def _new_pool(self, first: Array, length: Array, values: Array, states: Array) -> PatchPool:
        """Return patches that the master has not used yet, with a hash of their rounded values."""
        bits = (np.round(values[:, :COST], 9) + 0.0).view(np.uint64)  # adding 0.0 turns -0.0 to 0.0
        mixed = (bits ^ self._salt[ranges(first, length)]) * HASH_MULTIPLIER
        mixed = ((mixed ^ (mixed >> np.uint64(32))) * HASH_MULTIPLIER).sum(axis=1)
        digest = np.add.reduceat(mixed, np.cumsum(length) - length) if len(first) else mixed
        weight, false = np.zeros(len(first)), np.zeros(len(first), dtype=bool)
        age = np.zeros_like(first)
        return PatchPool(first, length, digest, weight, false, age, false, values, states)


def _by_cell(values: Array) -> Array:
    """View a (unit, snapshot, k) array as (cell, k)."""
    return values.reshape(-1, values.shape[2])


def overlap_duals(overlaps: sp.csr_array, gain: Array) -> Array:
    """Return optimal duals of the overlap rows, where each patch gains this much.

    Choosing the patches is weighted interval scheduling. Its recursion gives the best total gain up
    to each row, and the duals are minus the increments. They warm-start the interior point method.
    """
    by_patch = sp.csc_array(overlaps)
    patches = np.flatnonzero((np.diff(by_patch.indptr) > 0) & (gain > 0))
    first, last = (by_patch.indices[i[patches]] for i in (by_patch.indptr, by_patch.indptr[1:] - 1))
    best = np.zeros(overlaps.shape[0] + 1)  # the gain of the best selection before each row
    for row in range(overlaps.shape[0]):
        ending = last == row
        best[row + 1] = (best[first[ending]] + gain[patches[ending]]).max(initial=best[row])
    return -np.diff(best)
