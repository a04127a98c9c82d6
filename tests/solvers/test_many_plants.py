"""A national register of small plants, in a process of its own so that its memory can be read."""

import json
import subprocess
import sys

import pytest

SCRIPT = """
import json, resource, sys
import numpy as np, psutil, pypsa, pypsa_chp

def hull(sizes):
    n = pypsa.Network(snapshots=range(24))
    n.add("Bus", "bus")
    n.add("Generator", [f"farm {i}" for i in range(len(sizes))], bus="bus", p_nom=sizes)
    n.add("Generator", ["coal", "gas"], bus="bus", p_nom=sizes.sum() / 2, committable=True,
          p_min_pu=0.4, marginal_cost=[30, 50], start_up_cost=1000)
    n.add("StorageUnit", "battery", bus="bus", p_nom=300, max_hours=5, efficiency_store=0.85)
    n.add("Load", "load", bus="bus", p_set=sizes.sum() * (1.4 + 0.3 * np.sin(np.arange(24) / 4)))
    result = pypsa_chp.price(n, mip_gap=0)
    return [result.dual_value.sel(scheme="chp").item(), result.schedule_cost.item()]

def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024

sizes = np.random.default_rng(0).uniform(1, 20, 2000)
as_one, before = hull(sizes.sum(keepdims=True)), peak()
limit = psutil.Process().memory_info().vms + 700 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (limit, resource.getrlimit(resource.RLIMIT_AS)[1]))
print(json.dumps([as_one, hull(sizes), peak() - before]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_two_thousand_plants_and_a_battery_at_one_bus_fit_into_little_memory():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True
    )
    as_one, one_by_one, megabytes = json.loads(done.stdout.splitlines()[-1])
    assert one_by_one == pytest.approx(as_one, rel=1e-7)
    assert megabytes < 400
