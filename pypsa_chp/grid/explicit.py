"""Write the voltage law or all limits into a program, for solves that cannot add them lazily."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_chp import memory
from pypsa_chp.arrays import ABSENT, Array, rows_of
from pypsa_chp.grid.grid import DEGREE, Grid
from pypsa_chp.grid.limits import DIRECTIONS, Limits
from pypsa_chp.solvers.program import Program

BYTES_PER_LIMIT = 1000  # as a row of a MILP, with the solver's copies


def with_angles(program: Program, grid: Grid) -> tuple[Program, Grid]:
    """Append Kirchhoff's voltage law in the angle formulation, so that no PTDF is needed.

    Each bus but the reference buses gets a column for its angle in each case, and each flow the row

        angle[bus0] - angle[bus1] - reactance * flow - chosen phase shift = fixed phase shift

    which is divided by the typical reactance, as are the angles.
    """
    for topology, cases in grid.branches.each_topology():
        ptdf = topology.ptdf
        case, branch = np.nonzero(grid.flow[cases] >= 0)
        cell, count = (cases[case], branch), len(branch)
        has_angle = np.tile(ptdf.reference != np.arange(ptdf.n_buses), (len(cases), 1))
        angle = np.full(has_angle.shape, ABSENT)
        angle[has_angle] = program.n_columns + np.arange(has_angle.sum())
        program = program.with_columns(np.full(has_angle.sum(), -np.inf), np.inf)
        terms = (
            (angle[case, ptdf.ends[branch, 0]], np.ones(count)),
            (angle[case, ptdf.ends[branch, 1]], -np.ones(count)),
            (grid.flow[cell], -ptdf.reactance[branch]),
            (grid.shifter[cell], np.full(count, -DEGREE / ptdf.typical_reactance)),
        )
        shift = grid.branches.phase[cell] / ptdf.typical_reactance
        program = program.with_rows(rows_of(terms, program.n_columns), shift, shift)
    return program, replace(grid, uses_ptdf=False)


def with_all_limits(program: Program, grid: Grid) -> tuple[Program, Grid, Array]:
    """Append every finite limit as a row, and the overloads as columns.

    Return the program, a grid with none of these limits left to add, and for each new row the
    column of the flow that it limits.
    """
    branches = grid.branches
    n_outages = sum(len(topology.lost) * len(cases) for topology, cases in branches.each_topology())
    memory.require(
        BYTES_PER_LIMIT * len(DIRECTIONS) * len(branches) * n_outages,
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
    """Return, in parts, the keys of every flow's limits after the outage of another branch."""
    keys = []
    for topology, cases in grid.branches.each_topology():
        is_other = np.arange(len(grid.branches))[:, None] != topology.lost
        case, branch, outage = np.nonzero((grid.flow[cases] >= 0)[..., None] & is_other)
        for direction in np.array(DIRECTIONS):
            keys.append(grid.keys(Limits(cases[case], branch, topology.lost[outage], direction)))
    return keys
