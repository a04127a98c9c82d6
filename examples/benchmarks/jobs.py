"""The things that the benchmark times. Each takes a loaded network and returns its figures."""

import time

import highspy
import numpy as np
from validate import violations

import pypsa_chp
from pypsa_chp.market.build import build_market
from pypsa_chp.network.model.formulation import formulate
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.oracles.response import Oracles
from pypsa_chp.progress import timing

MIP_GAP = 1e-3
SUBGRADIENT_STEPS = 550  # as in the paper's Example 3


def _priced(n, **options):
    with timing() as stages:
        result = pypsa_chp.price(n, progress=False, **options)
    chp = result.sel(scheme="chp")
    names = ("dual_value", "certificate_gap", "total_uplift", "schedule_gap", "schedule_cost")
    figures = {name: chp[name].item() for name in names if name in chp} | {"stages": stages}
    if "dispatch" in result:
        outages = [("Line", name) for name in options.get("contingencies", [])]
        figures["check"] = lambda: violations(n, outages, result.get("overload"))
    return figures


def exact(n, limit):
    return _priced(n, schedule=None)


def outages(n, limit):
    """Withstand the outages that the case lists, or else all."""
    return _priced(n, schedule=None, contingencies=n.meta.get("outages", True))


def primal(n, limit):
    return _priced(n, schedule=None, method="primal", time_limit=limit)


def settled(n, limit):
    return _priced(n, mip_gap=MIP_GAP, schedule_time_limit=limit)


def default(n, limit):
    return _priced(n, schedule_time_limit=limit)


def secured(n, limit):
    return _priced(n, mip_gap=MIP_GAP, schedule_time_limit=limit, contingencies=n.meta["outages"])


def with_reserve(n, limit):
    load = n.get_switchable_as_dense("Load", "p_set").sum(axis=1)
    return _priced(n, schedule=None, reserves=pypsa_chp.Reserve("spinning", 0.03 * load))


def create_model(n, limit):
    n.optimize.create_model()
    return {}


def _optimised(n, options, **kwargs):
    _, condition = n.optimize(
        io_api="direct",
        log_to_console=False,
        solver_options=options,
        reformulate_sos="auto",
        **kwargs,
    )
    found = n.model.solver_model.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return {
        "objective": n.objective + n.objective_constant if found else None,
        "note": condition if found else f"{condition}, no solution",
    }


def linearised(n, limit):
    return _optimised(n, {"time_limit": limit}, linearized_unit_commitment=True)


def milp(n, limit):
    return _optimised(n, {"time_limit": limit, "mip_rel_gap": MIP_GAP})


def optimize(n, limit):
    """PyPSA's defaults, but for the time limit."""
    return _optimised(n, {"time_limit": limit})


def subgradient(n, limit):
    """Plain subgradient ascent with Polyak's step, halved after 10 steps without progress."""
    market = build_market(formulate(ModelOptions().window(n, n.snapshots), ModelOptions()))
    if len(n.buses) > 1 or len(market.nonconvex_owners) or len(n.storage_units) or len(n.stores):
        return {"note": "skipped: only for one bus with generators"}
    oracle, rows = Oracles(market).thermal, market.system_program
    duals = np.full(rows.n_rows, n.generators.marginal_cost.median())
    best, factor, stalled, end = -np.inf, 1.0, 0, time.monotonic() + limit
    others = ~np.isin(market.owner, market.fleet.owner)
    for _ in range(SUBGRADIENT_STEPS):
        cost = rows.reduced_cost(duals)
        x = rows.box_minimiser(cost) * others
        found = oracle.best_plans(cost)
        plan, least = found.plans, found.least_cost
        value = duals @ rows.row_lower + ((cost + rows.quadratic * x) * x).sum() + least.sum()
        market.fleet.put(x, plan)
        stalled = 0 if value > best else stalled + 1
        best = max(best, value)
        if stalled == 10:
            factor, stalled = factor / 2, 0
        shortage = rows.row_lower - rows.matrix @ x
        if not shortage.any() or time.monotonic() > end:
            break
        duals = (
            duals + factor * (best + 0.05 * abs(best) - value) / (shortage @ shortage) * shortage
        )
    return {"dual_value": best}


def egret(path, limit):
    """Egret's extensive-form hull of a pglib-uc file, with start-up categories and reserve."""
    from egret.models.unit_commitment import create_CHP_unit_commitment_model
    from egret.parsers.pglib_uc_parser import create_ModelData
    from pyomo.environ import SolverFactory, value

    model = create_CHP_unit_commitment_model(
        create_ModelData(str(path)), network_constraints="copperplate_power_flow", relaxed=True
    )
    outcome = SolverFactory("appsi_highs").solve(model, timelimit=limit, load_solutions=False)
    condition = str(outcome.solver.termination_condition)
    if condition != "optimal":
        return {"note": condition}
    model.solutions.load_from(outcome)
    return {"objective": value(model.TotalCostObjective), "note": condition}
