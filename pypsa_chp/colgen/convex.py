"""The convex part of the market, which stays in the master as it is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import SYSTEM, Array
from pypsa_chp.errors import InfeasibleError
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.backends.conic import FAR
from pypsa_chp.solvers.presolve import Presolved, presolve
from pypsa_chp.solvers.program import Program

BREAKPOINTS = 12  # kept for each quadratic cost after a solve


def convex_part(market: Market, formulation: PtdfFormulation) -> Presolved:
    """Return the presolved market without the grid's limits and the non-convex owners' schedules.

    The system-wide rows come first. Of a non-convex owner only its recession cone remains: the
    directions in which it can grow without end, which no finite set of its schedules contains.
    """
    program = formulation.base
    nonconvex = np.isin(market.owner, market.nonconvex_owners)
    nonconvex_rows = np.isin(market.row_owner, market.nonconvex_owners)
    absent = np.isin(market.owner, market.fleet.owner) | (nonconvex & (program.quadratic > 0))
    is_system = market.row_owner == SYSTEM

    def homogeneous(bounds: Array, chosen: Array) -> Array:
        return np.where(chosen & np.isfinite(bounds), 0.0, bounds)

    cone = replace(
        program,
        lower=homogeneous(program.lower, nonconvex),
        upper=homogeneous(program.upper, nonconvex),
        row_lower=homogeneous(program.row_lower, nonconvex_rows),
        row_upper=homogeneous(program.row_upper, nonconvex_rows),
    )
    system = is_system & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
    # Presolve must draw no conclusions from the system-wide rows, which lack the schedules. So
    # their bounds are taken off, and put back afterwards.
    small = presolve(cone.with_free_rows(is_system).fixed(absent, 0.0).relaxed(), keep=system)
    if small is None:
        raise InfeasibleError
    rows = np.flatnonzero(system)
    taken = program.matrix[rows] @ small.values
    row_lower, row_upper = small.program.row_lower.copy(), small.program.row_upper.copy()
    row_lower[: len(rows)] = program.row_lower[rows] - taken
    row_upper[: len(rows)] = program.row_upper[rows] - taken
    return replace(small, program=replace(small.program, row_lower=row_lower, row_upper=row_upper))


class Chords:
    """A piecewise linear cost above each quadratic one, so that the master stays an LP.

    `columns` are those of the convex part with a quadratic cost, and `anchor` their values in the
    last solution. Each chord between two breakpoints is a column that moves one of them away from
    its anchor. The breakpoints gather at the optimum as the search goes on.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.entries = sp.csc_array(program.matrix)
        self.columns = np.flatnonzero(program.quadratic > 0)
        lower, upper = program.lower[self.columns], program.upper[self.columns]
        self.anchor = np.clip(0.0, lower, upper)
        ends = [np.where(np.isinf(b), self.anchor + np.sign(b) * FAR, b) for b in (lower, upper)]
        self._points = np.sort(np.stack([*ends, self.anchor], axis=1))

    def add(self, x: Array) -> int:
        """Add breakpoints at a point of the convex part. Return how many are new."""
        points = self._points
        new = np.clip(x[self.columns], points[:, 0], points[:, -1])[:, None]
        self._points = np.sort(np.hstack([points, new]))
        return int((points != new).all(axis=1).sum())

    def move_anchor(self, x: Array) -> None:
        """Anchor at the master's solution, and keep the ends and the nearest breakpoints."""
        self.add(x)
        points = self._points
        self.anchor = np.clip(x[self.columns], points[:, 0], points[:, -1])
        distance = np.abs(points - self.anchor[:, None])
        distance[:, 1:][np.diff(points) == 0] = np.inf  # repeats are dropped first
        distance[:, [0, -1]] = -1.0  # the ends always stay
        nearest = np.argsort(distance, axis=1, kind="stable")[:, :BREAKPOINTS]
        self._points = np.sort(np.take_along_axis(points, nearest, axis=1))

    def segments(self) -> tuple[Array, Array, Array, Array]:
        """Return each chord's column, its bounds as a move from the anchor, and its slope."""
        square, k = np.nonzero(np.diff(self._points) > 0)
        left, right = self._points[square, k], self._points[square, k + 1]
        column, above = self.columns[square], left >= self.anchor[square]
        slope = self._program.cost[column] + self._program.quadratic[column] * (left + right)
        return column, np.where(above, 0.0, left - right), np.where(above, right - left, 0.0), slope
