"""Patches, against PyPSA's own rows and costs, and against enumeration."""

import itertools
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from defined import add_lags
from internals import market_of
from reference import Plain, close, random_network
from scipy.optimize import linprog

from pypsa_chp import Reserve
from pypsa_chp.colgen.patches import Patches, overlap_duals
from pypsa_chp.market.compact import compact_milp
from pypsa_chp.market.market import DISPATCH, STATUS
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.oracles.thermal.oracle import WholePlans

pytestmark = pytest.mark.filterwarnings("ignore:.*(can never st|cannot start or stop|has both)")

SNAPSHOTS, UNITS = 16, 20
SEEDS = range(3)


@cache
def fleet():
    """Random units with ramps and minimum times, as a market and as PyPSA's model."""
    n = random_network(0, SNAPSHOTS, UNITS)
    return market_of(n), Plain(n)


def responses(market, rng, count):
    """Best responses to prices that agree in many snapshots, so that the schedules often meet."""
    oracle, is_bus = Oracles(market).thermal, (market.layout.rows["kind"] == "bus").to_numpy()
    scale = np.where(is_bus, 90, 20)
    usual = rng.random(len(scale))
    for _ in range(count):
        duals = scale * np.where(rng.random(len(scale)) < 0.4, rng.random(len(scale)), usual)
        yield oracle.best_plans(market.system_program.reduced_cost(duals)).plans


def filled(market, rng, count=12):
    """Return the patches of so many responses to the first one, and all those responses."""
    offered = list(responses(market, rng, count + 1))
    patches = Patches(market, offered[0])
    patches.add(offered[1:])
    return patches, offered


def coverage(patches):
    """Which patch lies on which cell, as a dense (cell, patch) matrix."""
    cell, pool = np.arange(UNITS * SNAPSHOTS)[:, None], patches.pool
    return ((cell >= pool.first) & (cell < pool.first + pool.length)).astype(float)


def selection(patches, rng):
    """Weights of 0 and 1: as many patches as fit side by side, taken in a random order."""
    cells, weight = coverage(patches), np.zeros(len(patches))
    for patch in rng.permutation(len(patches)):
        weight[patch] = not (cells @ weight) @ cells[:, patch]
    return weight


def applied(patches, weight):
    """The market's point and the cost that the master would count for these weights."""
    (key, key_cost), (changes, cost) = patches.key_point(), patches.changes()
    return key + changes @ weight, key_cost + cost @ weight


def move_keys(patches, rng):
    """Let the master choose a selection, and the keys follow it."""
    before, weight = patches.key.copy(), selection(patches, rng)
    patches.record(0.9 * weight, weight > 0, max_age=100)
    patches.move_keys()
    assert not np.array_equal(patches.key, before)


def pypsa_cost(plain, plans):
    """The units' cost in PyPSA's model, whose rows other than the balances must all hold."""
    found, units = plain.found, plain.n.generators.query("committable")
    status = plans[..., STATUS]
    change = np.diff(status, prepend=(units.up_time_before > 0).to_numpy()[:, None])
    by_label = np.zeros(found.vlabels.max() + 1)
    for name, values in {
        "p": plans[..., DISPATCH],
        "status": status,
        "start_up": change > 0,
        "shut_down": change < 0,
    }.items():
        labels = plain.m[f"Generator-{name}"].labels.sel(name=units.index.to_numpy())
        by_label[labels.transpose("name", "snapshot").values] = values
    x = by_label[found.vlabels]
    is_own = ~np.isin(found.clabels, plain.m.constraints["Bus-nodal_balance"].labels.values)
    excess = found.A @ x - found.b
    assert np.isin(status, (0, 1)).all()
    assert excess[is_own & (found.sense != ">")].max() <= 1e-6
    assert excess[is_own & (found.sense != "<")].min() >= -1e-6
    return found.c @ x


def can_express(market, patches, plans):
    """Whether weights of at most 1 on every cell lead from the keys to these plans."""
    target = np.zeros(market.program.n_columns)
    market.fleet.put(target, plans)
    cells, changes = sp.csr_array(coverage(patches)), patches.changes()[0]
    moves, ones = target - patches.key_point()[0], np.ones(cells.shape[0])
    return linprog(np.zeros(len(patches)), cells, ones, changes, moves).success


@pytest.mark.parametrize("seed", SEEDS)
def test_any_selection_is_a_feasible_schedule_at_the_stated_cost(seed):
    (market, plain), rng = fleet(), np.random.default_rng(seed)
    patches, _ = filled(market, rng)
    assert np.median(patches.pool.length) < SNAPSHOTS / 2
    for _ in range(3):
        for _ in range(8):
            x, cost = applied(patches, selection(patches, rng))
            assert cost == close(pypsa_cost(plain, market.fleet.plan(x)), 1e-9)
        move_keys(patches, rng)


@pytest.mark.slow
def test_selections_respect_start_up_categories_and_reserve_within_the_ramp():
    rng = np.random.default_rng(0)
    n = add_lags(random_network(1, SNAPSHOTS, UNITS, costs=("linear", "piecewise")), rng)
    reserves = [Reserve(way, 10, direction=way, within_ramp=True) for way in ("up", "down")]
    market = market_of(n, reserves)
    milp = compact_milp(market, 2)
    own_rows = milp.program.with_free_rows(np.arange(milp.program.n_rows) < len(market.system))
    patches, _ = filled(market, rng, 30)
    for _ in range(20):
        x, cost = applied(patches, selection(patches, rng))
        assert own_rows.admits(milp.point(x), 1e-8)
        assert cost == close(own_rows.value(milp.point(x)), 1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_response_can_be_expressed(seed):
    (market, _), rng = fleet(), np.random.default_rng(seed)
    patches, offered = filled(market, rng, 5)
    assert all(can_express(market, patches, plans) for plans in offered)
    assert not can_express(market, patches, next(responses(market, rng, 1)))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_patch_can_still_be_expressed_after_a_key_moves(seed):
    (market, _), rng = fleet(), np.random.default_rng(seed)
    patches, _ = filled(market, rng, 5)
    unit = patches.pool.first // SNAPSHOTS
    rank = np.array([np.count_nonzero(unit[:k] == unit[k]) for k in range(len(unit))])
    cells, chosen = coverage(patches), rank == 0
    # The old keys, then each unit's k-th patch, together with the chosen one where both fit.
    points = [patches.key_point()[0]]
    for k in range(rank.max() + 1):
        fits = (cells @ (rank == k)) @ cells == 0
        points.append(applied(patches, 1.0 * ((rank == k) | (chosen & fits)))[0])
    patches.record(0.9 * chosen, chosen, max_age=100)
    patches.move_keys()
    assert patches.key_point()[0] == close(points[1], 1e-9)
    assert all(can_express(market, patches, market.fleet.plan(x)) for x in points)


@pytest.mark.parametrize("seed", SEEDS)
def test_moving_the_keys_leaves_the_masters_point_and_cost_as_they_are(seed):
    (market, _), rng = fleet(), np.random.default_rng(seed)
    patches, _ = filled(market, rng)
    weight = sum(share * selection(patches, rng) for share in (0.6, 0.2, 0.1))
    (x, cost), key = applied(patches, weight), patches.key.copy()
    patches.record(weight, weight > 0, max_age=100)
    patches.move_keys()
    assert not np.array_equal(patches.key, key)
    moved, moved_cost = applied(patches, patches.pool.weight)
    assert [*moved, moved_cost] == close([*x, cost], 1e-9)


def test_a_response_that_is_known_adds_no_patch():
    patches, offered = filled(fleet()[0], np.random.default_rng(0))
    count = len(patches)
    patches.add(offered)
    assert len(patches) == count


def test_only_patches_that_stay_unused_are_dropped():
    patches, _ = filled(fleet()[0], np.random.default_rng(0))
    count, first = len(patches), patches.pool.first[:2]
    for remaining in (count, count, 2):
        patches.record(0.5 * (np.arange(count) == 0), np.arange(count) == 1, max_age=2)
        assert len(patches) == remaining
    assert (patches.pool.first == first).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_the_lp_over_the_overlap_rows_finds_the_best_selection(seed):
    rng = np.random.default_rng(seed)
    patches, _ = filled(fleet()[0], rng, 4)
    gain, cells, best = rng.normal(1, 1, len(patches)), coverage(patches), 0.0
    for unit in range(UNITS):
        own = np.flatnonzero(patches.pool.first // SNAPSHOTS == unit)
        choices = np.array(list(itertools.product((0, 1), repeat=len(own))))
        fits = (choices @ cells[:, own].T <= 1).all(axis=1)
        best += (choices[fits] @ gain[own]).max()
    rows, _ = patches.overlaps()
    assert best < np.maximum(gain, 0).sum()
    assert -linprog(-gain, rows, np.ones(rows.shape[0]), bounds=(0, 1)).fun == close(best, 1e-9)


def test_a_whole_plan_is_never_cut_and_keeps_its_own_cost():
    (market, _), rng = fleet(), np.random.default_rng(0)
    patches, offered = filled(market, rng)
    nothing = np.zeros_like(offered[0])
    whole = WholePlans(np.arange(UNITS), nothing, np.full((UNITS, SNAPSHOTS), 3.0))
    patches.add([], whole)
    patches.add([], whole)
    move_keys(patches, rng)
    assert patches.pool.length[patches.pool.is_whole].tolist() == [SNAPSHOTS] * UNITS
    x, cost = applied(patches, 1.0 * patches.pool.is_whole)
    assert x == close(np.zeros(len(x)), 1e-9)
    assert cost == close(3 * UNITS * SNAPSHOTS)


def test_a_whole_plan_does_not_merge_with_a_patch_of_the_same_decisions():
    patches, _ = filled(fleet()[0], np.random.default_rng(0))
    count, twin = len(patches), patches.pool.take(np.argmax(patches.pool.length, keepdims=True))
    assert twin.length == SNAPSHOTS
    plans = twin.values[None, :, :-1]
    patches.add([], WholePlans(twin.first // SNAPSHOTS, plans, np.zeros((1, SNAPSHOTS))))
    assert len(patches) == count + 1


def test_overlap_duals_solve_the_choice_among_patches():
    rng = np.random.default_rng(0)
    first, gain = rng.integers(0, 12, 40), rng.normal(1, 2, 40)
    cell = np.arange(12)[:, None]
    overlaps = ((cell >= first) & (cell < first + rng.integers(1, 5, 40))).astype(float)
    duals = overlap_duals(sp.csr_array(overlaps), gain)
    assert (duals <= 0).all()
    assert (gain + duals @ overlaps <= 1e-12).all()
    assert duals.sum() == close(linprog(-gain, overlaps, np.ones(12)).fun)
