"""A window that is cut from the whole run's arrays equals the one that PyPSA builds."""

from concurrent.futures import Future
from dataclasses import fields, replace

import cloudpickle
import numpy as np
import pytest
from mixed import draw, seeds
from reference import heard

from pypsa_chp import pipeline, price_rolling
from pypsa_chp.market.checksums import Checksums
from pypsa_chp.rolling.job import build_job

COUPLING = ("budgets", "emissions", "own rows")


class Comparing:
    """An executor that also lets PyPSA build each window, and compares the two markets."""

    def __init__(self):
        self.cut = self.built = 0

    def submit(self, function, payload):
        job = cloudpickle.loads(payload)
        with pipeline.isolated():
            ours = build_job(job)
            if ours.formulation.labelled is None:
                assert_same_market(ours.market, build_job(replace(job, model=None)).market)
                self.cut += 1
            else:
                self.built += 1
        future = Future()
        future.set_result(function(payload))
        return future


class FirstJobError(BaseException):
    pass


class Stopping:
    def submit(self, function, payload):
        raise FirstJobError(cloudpickle.loads(payload))


def free_part(market):
    """Return the program and the owners without the columns fixed at zero, such as idle spill."""
    program = market.program
    columns = np.flatnonzero((program.lower != 0) | (program.upper != 0))
    return program.select(np.arange(program.n_rows), columns), market.owner[columns]


def assert_same_arrays(ours, theirs):
    for field in fields(ours):
        a, b = (getattr(side, field.name) for side in (ours, theirs))
        a, b = (m.toarray() if hasattr(m, "toarray") else m for m in (a, b))
        if field.name != "topologies":
            np.testing.assert_allclose(a, b, rtol=1e-12, atol=1e-12, err_msg=field.name)


def assert_same_market(ours, theirs):
    (program, owner), (their_program, their_owner) = free_part(ours), free_part(theirs)
    assert_same_arrays(program, their_program)
    assert_same_arrays(ours.fleet.units, theirs.fleet.units)
    assert_same_arrays(ours.grid.branches, theirs.grid.branches)
    np.testing.assert_array_equal(owner, their_owner)
    np.testing.assert_array_equal(ours.row_owner, theirs.row_owner)
    assert ours.layout.rows.equals(theirs.layout.rows)
    assert ours.grid.uses_ptdf == theirs.grid.uses_ptdf
    np.testing.assert_allclose(Checksums.of(ours).sums, Checksums.of(theirs).sums, atol=1e-9)


def with_carried_rows(market, rng):
    """Add what else a window takes over from the snapshot before it, or has only at times."""
    count = len(market.weights)
    ramps = {f"ramp_limit_{a}": rng.uniform(0.1, 0.4, count) for a in ("up", "down")}
    state = {"up_time_before": int(rng.integers(2)), "p_init": rng.choice([np.nan, 0.0])}
    plant = {"bus": "a", "p_nom": 30.0, "marginal_cost": rng.uniform(5, 60, count)}
    market.add("Generator", "slow", ramp_limit_start_up=0.2, **plant, **ramps, **state)
    market.add("Bus", "island")
    market.add("Link", "cable", bus0="island", bus1="a", p_nom=20.0, efficiency=0.9, **ramps)
    rain = rng.uniform(0, 40, count) * (np.arange(count) >= rng.integers(count))
    lake = {"p_nom": 15.0, "inflow": rain, "standing_loss": 0.05, "spill_cost": 0.5}
    market.add("StorageUnit", "lake", bus="island", **lake)
    set_point = np.where(rng.random(count) < 0.3, 4.0, np.nan)
    market.add("Generator", "contract", **plant, p_set=set_point)
    market.add("Generator", "retired", **plant, active=False)


@pytest.mark.parametrize("seed", seeds(3, quick=0))
@pytest.mark.needs_pypsa("1.4")
def test_cut_windows_equal_those_that_pypsa_builds(seed, request):
    market = draw(seed, having=["rolling"], lacking=COUPLING)
    with_carried_rows(market, np.random.default_rng(seed))
    market.rolling.update(horizon=2 + market.rolling["overlap"])
    n, options = market.build()
    n.storage_units["cyclic_state_of_charge"] = False
    if seed % 2:
        request.getfixturevalue("reduced")
    executor, options = Comparing(), options | {"mip_gap": 0.5, "schemes": ["lmp"]}
    heard(price_rolling, n, executor=executor, **options, **market.rolling)
    assert executor.cut >= 3 and not executor.built


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"e_sum_max": 150.0}, {"shut_down_cost": -1.0}])
def test_pypsa_builds_the_windows_that_cannot_be_cut(change):
    market = draw(0, having=["rolling"], lacking=[*COUPLING, "storage", "scenarios"])
    n, options = market.build()
    for attribute, value in change.items():
        n.generators.loc["g1", attribute] = value
    with pytest.raises(FirstJobError) as raised:
        heard(price_rolling, n, executor=Stopping(), **options, **market.rolling)
    assert raised.value.args[0].model is None
