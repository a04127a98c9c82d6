"""What would not fit in memory is refused before it is built."""

import numpy as np
import pytest
from reference import network

import pypsa_chp
from pypsa_chp import PricingError, memory
from pypsa_chp.network.model import build


def ladder(rungs, snapshots):
    buses = np.array([f"b{i}" for i in range(2 * rungs)])
    n = network([50.0] * snapshots, buses.tolist())
    starts, ends = np.append(buses[:-2], buses[::2]), np.append(buses[2:], buses[1::2])
    n.add("Line", [f"l{i}" for i in range(len(starts))], bus0=starts, bus1=ends, x=0.1, s_nom=40)
    n.add("Generator", "plant", bus=buses[-1], p_nom=100, marginal_cost=10)
    return n


@pytest.mark.parametrize(
    ("rungs", "snapshots", "options", "cause"),
    [
        (100, 2000, {}, "299 components in 2,000 snapshots"),
        (2000, 1, {"contingencies": True}, "5,998 branches under 5,998 outages"),
        (500, 24, {"extra_functionality": print}, "rows for the voltage law"),
    ],
)
def test_a_model_too_large_is_refused_before_it_is_built(
    rungs, snapshots, options, cause, monkeypatch
):
    monkeypatch.setattr(memory, "available", lambda: 2e8)
    monkeypatch.delattr(build, "create_model")
    n = ladder(rungs, snapshots)
    with pytest.raises(PricingError, match=rf"{cause}, would take .* and 0\.2 GB are free"):
        pypsa_chp.price(n, **options)
    assert n.generators_t.p.empty


def test_a_rolled_run_too_large_says_to_take_fewer_snapshots(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2e8)
    with pytest.raises(PricingError, match="Price fewer snapshots at a time"):
        pypsa_chp.price_rolling(ladder(100, 2000), 24)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/jobs/7", {"jobs/7/memory.max": "max", "jobs/memory.max": "12345"}),
        ("5:cpu:/\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "12345"}),
    ],
)
def test_a_containers_limit_counts(membership, files, tmp_path, monkeypatch):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "CONTROL_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "absent")
    assert memory.available() > 12345
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "cgroup")
    assert memory.available() < 12345
