"""Rolling windows: state, linking, executors and checkpoints."""

import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import xarray as xr
from reference import EXACT, Plain, add_backstop, close, price, small_market, value

from pypsa_chp import PricingError, Reserve, price_rolling

LOAD = (47, 121, 163, 71, 152, 33)


def market(load=LOAD, tank=False):
    n = small_market(load)
    n.generators.loc["gas", ["min_up_time", "min_down_time"]] = 3, 2
    n.generators.loc["coal", ["ramp_limit_up", "ramp_limit_start_up"]] = 0.25, 0.5
    if tank:
        n.add("Store", "tank", bus="bus", e_nom=20, e_initial=9, marginal_cost_storage=0.1)
    add_backstop(n)
    return n


@pytest.fixture(scope="module")
def solved():
    n = market()
    price_rolling(n, 3)
    return n


@pytest.fixture(scope="module")
def serial(solved):
    return price_rolling(solved, 3, assign=False)


def test_windows_are_cleared_as_pypsa_rolls_them_and_settled_over_the_whole_run():
    n, rolled = market(tank=True), market(tank=True)
    rolled.optimize.optimize_with_rolling_horizon(horizon=4, overlap=1, solver_options=EXACT)
    result = price_rolling(n, 4, 1, mip_gap=0)
    assert n.generators_t.p.values == close(rolled.generators_t.p)
    assert n.stores_t.e.values == close(rolled.stores_t.e)
    assert value(result, "dual_value") == close(Plain(market(tank=True)).lagrangian(result))
    assert result.total_uplift.values == close(result.schedule_cost - result.dual_value)
    assert n.buses_t.convex_hull_price["bus"].values == close(value(result, "marginal_price"))
    assert result.certificate_gap <= 1e-7


@pytest.mark.slow
def test_committed_windows_that_see_the_end_reproduce_the_whole_hull():
    reserves = Reserve("up", [5, 10, 15, 10], providers=["coal", "gas", "peaker"], maximum=12)
    whole = price(market(LOAD[:4]), reserves=reserves)
    result = price_rolling(market(LOAD[:4]), 4, 2, commit_prices=True, reserves=reserves, mip_gap=0)
    assert result.schedule_cost.item() == close(whole.schedule_cost)
    assert value(result, "dual_value") == close(value(whole, "dual_value"))


def test_storage_is_carried_with_its_standing_loss():
    n = small_market((50, 50))
    n.add(
        "StorageUnit",
        "dam",
        bus="bus",
        p_nom=5,
        max_hours=9,
        standing_loss=0.5,
        marginal_cost=999,
        state_of_charge_initial=40,
    )
    price_rolling(n, 1, schemes=["lmp"])
    assert n.storage_units_t.state_of_charge["dam"].values == close([40, 20])


def test_what_cannot_be_rolled_is_refused_before_any_window_is_solved():
    n = market(tank=True)
    with Watched() as pool:
        with pytest.raises(PricingError, match="no stored solution"):
            price_rolling(n, 3, schedule="stored", executor=pool)
        with pytest.raises(PricingError, match="or storage unit: cole"):
            price_rolling(n, 3, reserves=Reserve("up", 5, ["cole"]), executor=pool)
        n.investment_periods = [2030, 2040]
        with pytest.raises(PricingError, match="investment periods"):
            price_rolling(n, 3, multi_investment_periods=True, executor=pool)
    assert not pool.sizes
    with pytest.raises(PricingError, match="overlap < horizon"):
        price_rolling(n, 3, 3)


class Fatal(dict):
    """Solver options that kill the first worker that unpacks them."""

    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return die_once, (self.marker,)


def die_once(marker):
    if not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return {}


def assert_same_numbers(result, serial):
    xr.testing.assert_allclose(result, serial, atol=1e-7)


def test_a_process_pool_survives_a_killed_worker(solved, serial, tmp_path):
    fatal = Fatal(tmp_path / "died")
    with ProcessPoolExecutor(1) as pool:
        result = price_rolling(solved, 3, executor=pool, solver_options=fatal, assign=False)
    assert (tmp_path / "died").exists()
    assert_same_numbers(result, serial)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(solved, serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    fatal = Fatal(tmp_path / "died")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path,
    }
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = price_rolling(solved, 3, executor=client, solver_options=fatal, assign=False)
    assert (tmp_path / "died").exists()
    assert_same_numbers(result, serial)


class Watched(ThreadPoolExecutor):
    """Records what it is sent, and is interrupted at the given job."""

    def __init__(self, interrupt_at=None):
        super().__init__(2)
        self.sizes, self.interrupt_at = [], interrupt_at

    def submit(self, function, payload):
        self.sizes.append(len(payload))
        if len(self.sizes) - 1 == self.interrupt_at:
            raise KeyboardInterrupt
        return super().submit(function, payload)


def test_a_worker_gets_only_its_window():
    sizes = []
    for repeats in (1, 200):
        with Watched(interrupt_at=0) as pool, pytest.raises(KeyboardInterrupt):
            price_rolling(market(LOAD * repeats), 3, executor=pool)
        sizes.append(pool.sizes[0])
    assert sizes[1] < sizes[0] + 200


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_other_inputs_are_refused(tmp_path):
    n = market()
    with Watched(interrupt_at=1) as pool, pytest.raises(KeyboardInterrupt):
        price_rolling(n, 3, executor=pool, checkpoint=tmp_path)
    assert n.generators_t.p.empty
    with Watched() as pool:
        resumed = price_rolling(n, 3, executor=pool, checkpoint=tmp_path)
    assert len(pool.sizes) == 1
    xr.testing.assert_identical(resumed, price_rolling(market(), 3))

    (tmp_path / "clear-00001.npz").write_bytes(b"PK damaged")
    with Watched() as pool:
        xr.testing.assert_identical(
            price_rolling(n, 3, executor=pool, checkpoint=tmp_path), resumed
        )
    assert len(pool.sizes) == 1

    with pytest.raises(PricingError, match="other inputs"):
        price_rolling(n, 3, checkpoint=tmp_path, mip_gap=0.01)
    n.loads_t.p_set.iloc[5] += 1
    with pytest.raises(PricingError, match="other inputs"):
        price_rolling(n, 3, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_checkpoint_is_refused_once_the_results_before_its_run_have_changed(tmp_path):
    n = market(tank=True)
    later = {"snapshots": [4, 5], "schemes": ["lmp"], "checkpoint": tmp_path, "assign": False}
    price(n, [0, 1, 2, 3], assign=True)
    price_rolling(n, 2, **later)
    n.stores_t.e.loc[3, "tank"] += 1
    with pytest.raises(PricingError, match="other inputs"):
        price_rolling(n, 2, **later)
