"""The five stages, each called alone, on the example of Schiro et al. that the paper works out."""

from dataclasses import FrozenInstanceError

import pytest
from reference import close

from pypsa_chp import evaluate, examples, pipeline, price
from pypsa_chp.options import Options
from pypsa_chp.progress import announcing
from pypsa_chp.request import Request


def built(**keywords):
    request = Request.checked(examples.schiro(), None, Options.checked(keywords))
    return pipeline.build(request.state.window, request.options, validate=True)


def stages_of(call, *arguments, **keywords):
    seen = []
    with announcing(seen.append):
        call(*arguments, **keywords)
    return seen


def test_each_stage_returns_its_part_of_the_papers_example_as_a_frozen_value():
    problem = built()
    hull = pipeline.hull(problem)
    clearing = pipeline.clear(problem, hull)
    prices = pipeline.price(problem, hull, clearing)
    result = pipeline.settle(problem, clearing, prices)

    assert (hull.lower, hull.upper, clearing.schedule.cost) == close((35 * 12, 35 * 12, 1850))
    assert [found.duals.item() for found in prices.values()] == close([50, 12])
    assert result.total_uplift.values == close([2000, 1430])
    for value in (problem, hull, clearing, prices["chp"]):
        with pytest.raises(FrozenInstanceError):
            value.market = None
    with pytest.raises(TypeError):
        prices["chp"] = None


def test_no_stage_runs_twice_or_without_need():
    n = examples.schiro()
    every = ["model", "hull prices", "schedule", "dispatch", "chp prices", "lmp prices"]
    assert stages_of(price, n) == [*every, "settlement"]
    # The schedule is now stored, and neither the LMPs nor given prices need the hull.
    assert stages_of(price, n, schemes=["lmp"]) == ["model", "lmp prices", "settlement"]
    assert stages_of(evaluate, n, 50) == ["model", "settlement"]
    primal = stages_of(price, n, schedule=None, method="primal")
    assert primal == ["model", "chp prices", "settlement"]
