"""A stored schedule or a checkpoint is used again exactly as long as its market is the same."""

from contextlib import suppress
from types import ModuleType

import pandas as pd
import pypsa
import pytest
from mixed import draw
from reference import EXACT, close, heard, reloaded
from towns import plant, prices, town, unit

from pypsa_chp import PricingError, pipeline, price, price_rolling
from pypsa_chp.rolling import job

config = ModuleType("config")  # a module of settings, as after `import config`


def capped_by_meta(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= n.meta["cap"], name="cap")


def capped_by_module(n, snapshots):
    n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= config.cap, name="cap")


def capped_by_series(n, snapshots):
    cap = n.generators_t["cap"].loc[snapshots, "coal"].to_xarray()
    n.model.add_constraints(n.model["Generator-p"].sel(name="coal") <= cap, name="cap")


def with_cap(n, cap, capped):
    """Change only the one setting that the function reads."""
    if capped is capped_by_meta:
        n.meta["cap"] = cap
    elif capped is capped_by_series:
        n.generators_t["cap"] = pd.DataFrame({"coal": float(cap)}, n.snapshots)
    else:
        config.cap = cap
    return n


def coal_and_oil():
    return town([60, 60], coal=unit(100, 10, 0.2), oil=plant(100, 50))


CAPS = [capped_by_meta, capped_by_module]


@pytest.mark.parametrize("capped", [*CAPS, capped_by_series])
def test_a_changed_setting_of_extra_functionality_gives_a_new_schedule(capped):
    """By hand: with the cap raised from 40 to 80, coal serves all 120 MWh at 10."""
    n = coal_and_oil()
    price(with_cap(n, 40, capped), extra_functionality=capped)
    result = price(with_cap(n, 80, capped), extra_functionality=capped)
    assert result.schedule_cost.item() == pytest.approx(1200)


@pytest.mark.slow
@pytest.mark.parametrize("capped", CAPS)
def test_a_checkpoint_is_not_resumed_with_a_changed_setting_of_extra_functionality(
    capped, tmp_path
):
    """By hand: with a cap of 80, coal is marginal at 10. A refusal is right too."""
    options = {"extra_functionality": capped, "checkpoint": tmp_path}
    price_rolling(with_cap(coal_and_oil(), 40, capped), 1, **options)
    with suppress(PricingError):
        result = price_rolling(with_cap(coal_and_oil(), 80, capped), 1, **options)
        assert prices(result, "lmp") == pytest.approx([10, 10])


@pytest.mark.slow
@pytest.mark.parametrize("mip_gap", [1e-4, 1e-2])
def test_a_checkpoint_is_not_resumed_after_other_results_before_the_run(mip_gap, tmp_path):
    """By hand: coal is on already, and serves 60 MWh at 10. A refusal is right too."""

    def market():
        coal = unit(100, 10, 0.2, start_up_cost=5000, up_time_before=0)
        return town([200, 30, 30], coal=coal, oil=plant(100, 50))

    options = {"snapshots": [1, 2], "mip_gap": mip_gap, "checkpoint": tmp_path}
    price_rolling(market(), 1, **options)
    n = market()
    price(n, [0])
    with suppress(PricingError):
        assert price_rolling(n, 1, **options).schedule_cost.item() == pytest.approx(600)


def coal_before_wind(first_load):
    """Coal starts with the load and then runs for three hours, although wind comes in the third."""
    wind = plant(100, 1, p_max_pu=pd.Series([0, 0, 1, 1.0]))
    return town(
        [first_load, 50, 50, 50],
        coal=unit(100, 30, 0.5, min_up_time=3, up_time_before=0),
        wind=wind,
    )


def test_a_checkpoint_is_resumed_with_the_same_number_as_a_float(tmp_path):
    """300 and 300.0 are the same option; by hand, coal serves 120 MWh at 10."""
    price_rolling(coal_and_oil(), 1, schedule_time_limit=300, checkpoint=tmp_path)
    result = price_rolling(coal_and_oil(), 1, schedule_time_limit=300.0, checkpoint=tmp_path)
    assert result.schedule_cost.item() == pytest.approx(1200)


def test_a_day_is_solved_again_when_the_day_before_leaves_another_time_in_state():
    """By hand: coal that started an hour sooner may stop an hour sooner, so the second day costs
    1500 + 50.
    """
    n = coal_before_wind(0)
    for first_load in (0, 50):
        n.loads_t.p_set.loc[0, "demand"] = first_load
        costs = [price(n, day).schedule_cost.item() for day in ([0, 1], [2, 3])]
    assert costs == pytest.approx([3000, 1550])


def two_periods():
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], [0]]))
    n.investment_periods = [2030, 2040]
    n.add("Bus", "b")
    n.add("Load", "demand", bus="b", p_set=60)
    n.add("Generator", "oil", bus="b", **plant(100, 50))
    return n


def test_a_raised_growth_limit_gives_a_new_schedule():
    """By hand: 60 MW of wind at 1 serve both periods, and are paid for in each."""
    n = two_periods()
    n.add("Carrier", "wind", max_growth=10)
    n.add(
        "Generator",
        "wind",
        bus="b",
        carrier="wind",
        p_nom_extendable=True,
        p_nom_max=200,
        capital_cost=1,
        build_year=2030,
        lifetime=50,
    )
    price(n, multi_investment_periods=True)
    n.carriers.loc["wind", "max_growth"] = 100
    assert price(n, multi_investment_periods=True).schedule_cost.item() == pytest.approx(120)


def test_an_edited_line_type_gives_a_new_schedule():
    """By hand: at three times the reactance the weak line takes a quarter, so coal serves all 60
    MWh at 10.
    """
    n = town([60], oil=plant(100, 50))
    n.add("Bus", "mine")
    n.add("Generator", "coal", bus="mine", **unit(100, 10))
    n.add(
        "LineType",
        ["weak", "strong"],
        f_nom=50,
        x_per_length=0.1,
        r_per_length=0.01,
        c_per_length=0,
        i_nom=1,
    )
    n.add(
        "Line",
        ["weak", "strong"],
        bus0="mine",
        bus1="b",
        type=["weak", "strong"],
        length=1,
        s_nom=[20, 100],
    )
    price(n)
    n.line_types.loc["weak", "x_per_length"] = 0.3
    assert price(n).schedule_cost.item() == pytest.approx(600)


@pytest.mark.parametrize("capped", CAPS)
@pytest.mark.slow
def test_a_changed_setting_of_extra_functionality_gives_a_new_rolled_schedule(capped):
    n, sources, costs = coal_and_oil(), [], []
    for cap in (40, 40, 80):
        result = price_rolling(with_cap(n, cap, capped), 1, extra_functionality=capped)
        sources.append(result.schedule_source)
        costs.append(result.schedule_cost.item())
    assert (sources, costs) == (["solved", "stored", "solved"], close([2800, 2800, 1200]))


def test_a_bound_that_a_function_has_raised_since_pypsas_solve_gives_a_new_schedule():
    """By hand: once coal may start, it serves all 120 MWh at 10."""

    def barred(n, snapshots):
        n.model["Generator-status"].upper = n.meta["most"]

    n = coal_and_oil()
    n.meta["most"] = 0
    n.optimize(extra_functionality=barred, solver_options=EXACT, include_objective_constant=False)
    n.meta["most"] = 1
    assert heard(price, n, extra_functionality=barred)[0].schedule_cost.item() == close(1200)


def test_a_window_replaces_its_part_of_a_longer_schedule_only_after_an_edit():
    n = town([60, 60], coal=unit(100, 60, 0.2), oil=plant(100, 50))
    price(n)
    assert "keeps its stored dispatch" in heard(price, n, [0])[1]
    n.generators.loc["coal", "marginal_cost"] = 10
    assert heard(price, n, [0])[1] == ""
    assert n.generators_t.p["coal"].tolist() == close([60, 0])


def reversed_components(n):
    for c in n.components:
        c.static = c.static.iloc[::-1]
    return n


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_order_and_a_files_rounding_cost_no_search(seed, route, tmp_path, monkeypatch):
    having, lacking = ("grid", "outages", "reserves", "lags"), ("rolling", "scenarios", "periods")
    n, options = draw(seed, having=having, lacking=lacking).build()
    cost = heard(price, n, **options)[0].schedule_cost.item()
    monkeypatch.delattr(pipeline, "find_schedule")
    n = reversed_components(reloaded(n, tmp_path, float32=True))
    result, _ = heard(price, n, **options)
    assert (result.schedule_source, result.schedule_cost.item()) == ("stored", close(cost))
    n.generators.loc["shed a", "p_nom"] *= 1.0001
    with pytest.raises(NameError, match="find_schedule"):
        heard(price, n, **options)


def test_an_unchanged_checkpoint_builds_no_window(tmp_path, monkeypatch):
    first = price_rolling(coal_and_oil(), 1, checkpoint=tmp_path)
    monkeypatch.delattr(job, "build_job")
    again = price_rolling(coal_and_oil(), 1, checkpoint=tmp_path)
    assert again.identical(first)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_windows_that_an_edit_leaves_as_they_were(tmp_path):
    """By hand: coal serves 60 and then 70 MWh at 10."""
    price_rolling(coal_and_oil(), 1, checkpoint=tmp_path)
    n, kept = coal_and_oil(), (tmp_path / "clear-00000.npz").read_bytes()
    n.loads_t.p_set.loc[1, "demand"] = 70
    with pytest.raises(PricingError, match="window from 1 to 1: the stored solution is infeasible"):
        price_rolling(n, 1, checkpoint=tmp_path)
    (tmp_path / "clear-00001.npz").unlink()
    assert price_rolling(n, 1, checkpoint=tmp_path).schedule_cost.item() == close(1300)
    assert (tmp_path / "clear-00000.npz").read_bytes() == kept
