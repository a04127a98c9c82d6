"""Write into a program what a grid otherwise keeps out of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp import memory
from pypsa_chp.arrays import Array, rows_of
from pypsa_chp.grid.grid import DEGREE, Grid
from pypsa_chp.grid.limits import Limits
from pypsa_chp.solvers.program import Program

BYTES_PER_LIMIT = 1000  # as a row of a MILP, with the solver's copies


def with_angles(program: Program, grid: Grid) -> tuple[Program, Grid]:
    """State the voltage law, in further rows on further columns for the buses' angles."""
    for topology, cases in grid.branches.each_topology():
        ptdf = topology.ptdf
        case, branch = np.nonzero(grid.flow[cases] >= 0)
        cell, count = (cases[case], branch), len(branch)
        has_angle = ptdf.reference != np.arange(ptdf.n_buses)
        angle = np.full((len(cases), ptdf.n_buses), -1)
        angle[:, has_angle] = np.arange(len(cases) * has_angle.sum()).reshape(len(cases), -1)
        angle[angle >= 0] += program.n_columns
        program = program.with_columns(np.full((angle >= 0).sum(), -np.inf), np.inf)
        terms = (
            (angle[case, ptdf.ends[branch, 0]], np.ones(count)),
            (angle[case, ptdf.ends[branch, 1]], -np.ones(count)),
            (grid.flow[cell], -ptdf.reactance[branch]),
            (grid.shifter[cell], np.full(count, -DEGREE / ptdf.unit)),
        )
        shift = grid.branches.phase[cell] / ptdf.unit
        program = program.with_rows(rows_of(terms, program.n_columns), shift, shift)
    return program, replace(grid, uses_ptdf=False)


def with_all_limits(program: Program, grid: Grid) -> tuple[Program, Grid, Array]:
    """Add every limit as a row, and the overloads as columns. Also return each row's flow."""
    branches = grid.branches
    memory.require(
        BYTES_PER_LIMIT
        * 2
        * len(branches)
        * sum(len(t.lost) * len(c) for t, c in branches.each_topology()),
        "With integer decisions of its own the network needs every outage written out, which",
        "Fix the branches' capacities, or list fewer contingencies.",
    )
    keys = np.concatenate([grid.soft_ratings(), *_outage_keys(grid)])
    matrix, upper = grid.rows(keys, program)
    keys, matrix, upper = (a[np.flatnonzero(upper < np.inf)] for a in (keys, matrix, upper))
    program, _ = grid.with_overloads(program.with_rows(matrix, -np.inf, upper), keys)
    hard = replace(branches.without_outages(), overload_cost=np.full(grid.flow.shape, np.inf))
    return program, replace(grid, branches=hard), grid.flow[grid.decode(keys).cell]


def _outage_keys(grid: Grid) -> list[Array]:
    keys = []
    for topology, cases in grid.branches.each_topology():
        is_other = np.arange(len(grid.branches))[:, None] != topology.lost
        case, branch, outage = np.nonzero((grid.flow[cases] >= 0)[..., None] & is_other)
        for way in (1, -1):
            keys.append(
                grid.keys(Limits(cases[case], branch, topology.lost[outage], np.array(way)))
            )
    return keys
