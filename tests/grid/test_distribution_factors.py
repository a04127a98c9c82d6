"""PTDF and LODF, against a dense power flow that is solved anew for each outage."""

import numpy as np
import pytest
from reference import close

from pypsa_chp.grid.limits import INTACT
from pypsa_chp.grid.lodf import Lodf
from pypsa_chp.grid.ptdf import Ptdf


@pytest.mark.parametrize("seed", range(3))
def test_screening_finds_the_worst_of_all_outages(seed):
    rng, buses = np.random.default_rng(seed), 25
    starts = np.append(np.arange(buses), rng.integers(0, buses, 15))
    steps = np.append(np.ones(buses, int), rng.integers(1, buses, 15))
    ends = np.stack([starts, (starts + steps) % buses], axis=1)
    reactance, every = rng.uniform(0.1, 3, len(ends)), np.arange(len(ends))
    injection = rng.normal(size=(60, buses))
    injection -= injection.mean(axis=1, keepdims=True)
    incidence = np.eye(buses)[ends[:, 0]] - np.eye(buses)[ends[:, 1]]

    def flows(in_service):
        admittance = incidence * (in_service / reactance)[:, None]
        return injection @ (admittance @ np.linalg.pinv(incidence.T @ admittance)).T

    ptdf = Ptdf(buses, ends, reactance, every >= 0)
    intact = ptdf.flows(np.pad(injection, ((0, 0), (0, len(ends)))))
    assert intact == pytest.approx(flows(every >= 0), abs=1e-9)
    sizes = np.abs([flows(every != lost) for lost in every])
    threshold = np.abs(intact) + rng.uniform(0, 2, len(ends))
    after, lost = Lodf(ptdf, every).worst(intact, threshold)
    is_over = sizes.max(axis=0) > threshold
    assert 0.1 < is_over.mean() < 0.9
    assert ((lost != INTACT) == is_over).all()
    assert np.abs(after[is_over]) == pytest.approx(sizes.max(axis=0)[is_over])
    assert np.take_along_axis(sizes, lost[None], 0)[0][is_over] == close(np.abs(after[is_over]))
