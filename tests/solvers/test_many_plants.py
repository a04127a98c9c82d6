"""Thousands of small plants, as a national register has them."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, milp

from pypsa_chp.solvers.duplicates import MergedColumns
from pypsa_chp.solvers.program import Program
from pypsa_chp.solvers.solver import Solver

# This runs in a process of its own, so that its memory can be read and limited.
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


@pytest.mark.parametrize("n_whole", [0, 5])
def test_merged_duplicates_are_shared_out_to_an_optimal_vertex(n_whole):
    rng, count = np.random.default_rng(0), 1500
    kind = rng.integers(30, size=count)
    matrix = sp.csr_array(rng.integers(0, 3, (6, 30))[:, kind].astype(float))
    lower = -rng.uniform(0, 1, count).round()
    upper, cost = lower + rng.integers(1, 9, count), rng.uniform(1, 50, 30)[kind]
    upper[-1], side = np.inf, matrix @ (lower + rng.uniform(0, 1, count))
    program = replace(Program.linear(matrix), lower=lower, upper=upper, cost=cost)
    program = replace(program, row_lower=side, row_upper=side, integer=np.arange(count) < n_whole)
    assert MergedColumns.of(program).program.n_columns == 30 + n_whole + 1

    found = Solver().mixed(program, 0.0)
    rows = LinearConstraint(matrix, side, side)
    right = milp(cost, constraints=rows, bounds=(lower, upper), integrality=program.integer)
    assert program.value(found.x) == pytest.approx(right.fun, rel=1e-4)
    assert program.value(found.x) <= right.fun + 1e-6
    assert program.admits(found.x, 1e-9)
    assert ((lower <= found.x) & (found.x <= upper)).all()
    assert ((lower + 1e-7 < found.x) & (found.x < upper - 1e-7)).sum() <= 6 + n_whole
