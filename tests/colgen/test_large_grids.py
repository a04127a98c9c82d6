"""Shift factors, and the interior point method that solves masters with many line limits."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from internals import market_of
from reference import Plain, add_unit, close, network, price, random_unit
from scipy.optimize import linprog
from threadpoolctl import threadpool_info, threadpool_limits

from pypsa_chp import PricingError, Reserve
from pypsa_chp.colgen import master, search
from pypsa_chp.colgen.patches import overlap_duals
from pypsa_chp.network.model import grid_plan
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.solvers.backends.highs import PRECISE, Highs
from pypsa_chp.solvers.factored import Block, Factored
from pypsa_chp.solvers.ipm import normal_equations
from pypsa_chp.solvers.ipm.predictor_corrector import Guess, approach
from pypsa_chp.solvers.program import Program, relative_gap
from pypsa_chp.solvers.solver import NEVER, Deadline
from pypsa_chp.tolerances import INTERIOR_GAP


def ring():
    rng = np.random.default_rng(0)
    buses = [f"b{i}" for i in range(30)]
    n = network([60, 150, 110], buses)
    n.add("Load", buses, bus=buses, p_set=rng.uniform(0, 15, 30))
    for kind, reach, count in (("ring", 1, 30), ("chord", 11, 10)):
        n.add(
            "Line", [f"{kind} {i}" for i in range(count)], bus0=buses[:count],
            bus1=np.roll(buses, -reach)[:count], x=rng.uniform(0.1, 0.3, count), s_nom=35,
        )  # fmt: skip
    for i in range(10):
        add_unit(n, f"g{i}", bus=buses[3 * i], **random_unit(rng, n.snapshots))
    n.add("StorageUnit", "battery", bus="b7", p_nom=20, cyclic_state_of_charge=True)
    n.add(
        "Generator",
        buses,
        " shed",
        bus=buses,
        p_nom=200,
        p_min_pu=-0.2,
        marginal_cost=rng.uniform(60, 150, 30),
    )
    return n


@pytest.fixture
def pivots(monkeypatch):
    """Make small masters use the interior point method, and list those that still pivot."""
    calls, pivot = [], master.Master._pivot
    monkeypatch.setattr(master.Master, "suits_interior", True)
    monkeypatch.setattr(master.Master, "_pivot", lambda *a: calls.append(1) or pivot(*a))
    monkeypatch.setattr(search, "CHEAP_COLUMNS", 0)
    return calls


@pytest.fixture(scope="module")
def varied():
    """A market with every kind of column and row, and its hull's value with explicit flows."""
    n = ring()
    n.add("Bus", ["hydrogen", "empty"])
    n.add("Store", "tank", bus="hydrogen", e_nom=50)
    n.add("Link", "cell", bus0="b3", bus1="hydrogen", p_nom=20, p_min_pu=-1)
    n.add("Generator", "curved", bus="b5", p_nom=60, marginal_cost=10, marginal_cost_quadratic=0.3)
    n.add("Generator", "new", bus="b9", p_nom_extendable=True, capital_cost=200, marginal_cost=5)
    n.add(
        "Generator", "modular", bus="b11", p_nom_extendable=True, p_nom_mod=25, p_nom_max=100,
        capital_cost=100, marginal_cost=20,
    )  # fmt: skip
    n.add("Carrier", "coal", co2_emissions=1)
    n.generators.loc[["g0", "g2", "g3"], "carrier"] = "coal"
    n.add("GlobalConstraint", "co2", sense="<=", constant=260)
    reserves = [Reserve("spinning", 20)]
    market = market_of(n, reserves)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid_plan, "LEAST_BRANCHES", 1000)
        explicit = search.maximise_dual(Oracles(market_of(n, reserves)), 1e-11, NEVER)
    assert relative_gap(explicit.upper, explicit.lower) <= 1e-11
    return market, explicit.lower


@pytest.mark.parametrize("outages", [None, ["ring 3", "chord 0"]])
def test_a_large_grid_gets_the_same_hull_through_shift_factors(outages, monkeypatch):
    n = ring()
    reduced = price(n, schedule=None, contingencies=outages)
    monkeypatch.setattr(grid_plan, "LEAST_BRANCHES", 1000)
    explicit = price(n, schedule=None, contingencies=outages)
    assert max(reduced.certificate_gap, explicit.certificate_gap) <= 1e-7
    assert reduced.hull_upper_bound.item() == close(explicit.dual_value.item(), 1e-7)
    assert (reduced.branch_price > 1e-3).sum() > 5
    if outages is None:
        assert reduced.dual_value.item() == close(Plain(n).lagrangian(reduced))


def test_interior_points_alone_reach_the_certificate(pivots):
    n = ring()
    result = price(n, schedule=None)
    assert not pivots
    assert result.certificate_gap <= 1e-7
    assert result.hull_upper_bound.item() == close(Plain(n).lagrangian(result), 1e-7)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7, 1e-12])
def test_interior_bounds_enclose_the_hull_value(tolerance, varied, pivots):
    market, value = varied
    hull = search.maximise_dual(Oracles(market), tolerance, NEVER)
    assert bool(pivots) == (tolerance < INTERIOR_GAP)
    assert relative_gap(hull.upper, hull.lower) <= tolerance
    noise = 2e-11 * abs(value)
    assert (hull.history[:, 0] <= value + noise).all()
    assert (hull.history[:, 1] >= value - noise).all()
    rows = market.system_program
    assert (rows.matrix @ hull.x >= rows.row_lower - 1e-6).all()
    assert (rows.matrix @ hull.x <= rows.row_upper + 1e-6).all()


def test_an_interior_search_out_of_time_still_has_both_bounds(varied, pivots):
    market, value = varied
    hull = search.maximise_dual(Oracles(market), 1e-7, Deadline.after(0))
    assert -np.inf < hull.lower < value < hull.upper < np.inf


def test_the_simplex_method_takes_over_a_master_too_large(varied, pivots, monkeypatch):
    market, value = varied
    monkeypatch.setattr(normal_equations, "MOST_BYTES", 0)
    assert search.maximise_dual(Oracles(market), 1e-7, NEVER).lower == close(value, 1e-7)
    assert pivots


def test_an_infeasible_hull_is_refused_on_the_interior_route(pivots):
    n = ring()
    n.add("Bus", "island")
    n.add("Load", "steep", bus="island", p_set=[10, 100, 10])
    ramps = dict.fromkeys(
        (f"ramp_limit_{way}" for way in ("up", "down", "start_up", "shut_down")), 0.2
    )
    add_unit(n, "slow", bus="island", p_nom=100, marginal_cost=5, **ramps)
    with pytest.raises(PricingError, match="infeasible"):
        price(n, schedule=None)


def random_lp(rng, groups):
    """An LP with an optimum: 3 blocks of dense rows, and `groups` of private ones."""
    count, dense = 60, 24
    x = rng.uniform(-5, 5, count)
    blocks = [
        Block(np.arange(8) + 8 * k, slice(10 * k, 10 * k + 10), rng.normal(size=(8, 10)))
        for k in range(3)
    ]
    inner = sp.csr_array(rng.normal(size=(30, count)) * (rng.random((30, count)) < 0.15))
    private = np.zeros((sum(groups), count))
    for k, rows in enumerate(np.split(private, np.cumsum(groups))[:-1]):
        rows[:, 6 * k : 6 * k + 6] = rng.normal(size=(len(rows), 6))
    own = sp.csr_array(np.vstack([np.eye(dense, count), private]))

    def around(values):
        """Return bounds that are equal, one-sided, two-sided or absent, and duals that fit."""
        kind = rng.choice(5, len(values), p=[0.1, 0.2, 0.2, 0.45, 0.05])
        reach = np.array([[0, 1, np.inf, 1, np.inf], [0, np.inf, 1, 1, np.inf]])[:, kind]
        duals = rng.uniform(np.isfinite(reach[1]) * -1.0, np.isfinite(reach[0]) * 1.0)
        return values - reach[0], values + reach[1], duals

    lower, upper, reduced = around(x)
    nothing = np.zeros(own.shape[0])
    outline = Program(
        own, nothing, nothing, lower, upper, reduced, 0 * x, x != x, np.full(count, -1), 100.0
    )
    lp = Factored(outline, blocks, inner)
    matrix = lp.explicit().matrix
    row_lower, row_upper, duals = around(matrix @ x)
    row_upper = np.where(np.isinf(row_lower), np.minimum(row_upper, matrix @ x + 1), row_upper)
    outline = replace(
        outline, row_lower=row_lower, row_upper=row_upper, cost=reduced + duals @ matrix
    )
    return replace(lp, outline=outline), np.append(
        np.arange(dense) // 8, np.full(sum(groups), normal_equations.PRIVATE)
    )


def solved(lp, stage, accuracy=INTERIOR_GAP):
    guess = Guess(np.zeros(lp.outline.n_columns), np.zeros(lp.outline.n_rows), 1.0)
    return approach(lp, stage, guess, accuracy)


@pytest.mark.parametrize("groups", [(), (1,), (3, 1, 2, 3, 1)])
def test_the_interior_point_method_agrees_with_highs(groups):
    rng = np.random.default_rng(len(groups))
    for _ in range(5):
        lp, stage = random_lp(rng, groups)
        program = lp.explicit()
        optimum = Highs(program, PRECISE).solve().objective
        found = solved(lp, stage)
        assert found.excess.max() <= 1e-7
        assert program.value(found.x) == close(optimum, 1e-7)
        assert program.dual_bound(found.duals) == close(optimum, 1e-7)


def test_the_interior_point_method_gives_up_without_an_optimum():
    lp, stage = random_lp(np.random.default_rng(0), (2,))
    program = lp.outline
    contradiction = program.with_rows(sp.eye_array(1, 60), 1e3, np.inf).fixed([0], 0.0)
    assert solved(lp.grown_to(contradiction), np.append(stage, -1)) is None
    assert solved(lp.grown_to(program.with_columns(np.zeros(1), np.inf, -1.0)), stage) is None


def test_blas_keeps_its_threads():
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        assert solved(*random_lp(np.random.default_rng(0), ()), 1e-3) is not None
        assert threadpool_info() == before


def test_overlap_duals_solve_the_choice_among_patches():
    rng = np.random.default_rng(0)
    first, gain = rng.integers(0, 12, 40), rng.normal(1, 2, 40)
    cell = np.arange(12)[:, None]
    overlaps = ((cell >= first) & (cell < first + rng.integers(1, 5, 40))).astype(float)
    duals = overlap_duals(sp.csr_array(overlaps), gain)
    assert (duals <= 0).all()
    assert (gain + duals @ overlaps <= 1e-12).all()
    assert duals.sum() == close(linprog(-gain, overlaps, np.ones(12)).fun)
