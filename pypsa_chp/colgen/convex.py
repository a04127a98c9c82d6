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

BREAKPOINTS = 12


def convex_part(market: Market, formulation: PtdfFormulation) -> Presolved:
    """Return the reduction's base without the non-convex owners' schedules; system-wide rows first.

    Of those owners only the directions in which they can grow without end remain, since no
    finite set of their schedules contains these.
    """
    program = formulation.base
    general = np.isin(market.owner, market.nonconvex_owners)
    general_rows = np.isin(market.row_owner, market.nonconvex_owners)
    absent = np.isin(market.owner, market.fleet.owner) | (general & (program.quadratic > 0))
    set_aside = market.row_owner == SYSTEM

    def homogeneous(bounds: Array, chosen: Array) -> Array:
        return np.where(chosen & np.isfinite(bounds), 0.0, bounds)

    rays = replace(
        program,
        lower=homogeneous(program.lower, general),
        upper=homogeneous(program.upper, general),
        row_lower=np.where(set_aside, -np.inf, homogeneous(program.row_lower, general_rows)),
        row_upper=np.where(set_aside, np.inf, homogeneous(program.row_upper, general_rows)),
    )
    has_side = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    system = (market.row_owner == SYSTEM) & has_side
    small = presolve(rays.fixed(absent, 0.0).relaxed(), keep=system)
    if small is None:
        raise InfeasibleError
    rows = np.flatnonzero(system)
    taken = program.matrix[rows] @ small.values
    row_lower, row_upper = small.program.row_lower.copy(), small.program.row_upper.copy()
    row_lower[: len(rows)] = program.row_lower[rows] - taken
    row_upper[: len(rows)] = program.row_upper[rows] - taken
    return replace(small, program=replace(small.program, row_lower=row_lower, row_upper=row_upper))


class Chords:
    """Stands in for each square by chords between breakpoints that gather at the solution."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.entries = sp.csc_array(program.matrix)
        self.columns = np.flatnonzero(program.quadratic > 0)
        lower, upper = program.lower[self.columns], program.upper[self.columns]
        self.anchor = np.clip(0.0, lower, upper)
        ends = [np.where(np.isinf(b), self.anchor + np.sign(b) * FAR, b) for b in (lower, upper)]
        self._points = np.sort(np.stack([*ends, self.anchor], axis=1))

    def offer(self, x: Array) -> int:
        """Add breakpoints at a point of the convex part. Return how many are new."""
        points = self._points
        new = np.clip(x[self.columns], points[:, 0], points[:, -1])[:, None]
        self._points = np.sort(np.hstack([points, new]))
        return int((points != new).all(axis=1).sum())

    def move_anchor(self, x: Array) -> None:
        """Centre on the master's solution, keeping the ends and the nearest breakpoints."""
        self.offer(x)
        points = self._points
        self.anchor = np.clip(x[self.columns], points[:, 0], points[:, -1])
        distance = np.abs(points - self.anchor[:, None])
        distance[:, 1:][np.diff(points) == 0] = np.inf
        distance[:, [0, -1]] = -1.0
        nearest = np.argsort(distance, axis=1, kind="stable")[:, :BREAKPOINTS]
        self._points = np.sort(np.take_along_axis(points, nearest, axis=1))

    def segments(self) -> tuple[Array, Array, Array, Array]:
        """Return each chord's column, its bounds as a move from the anchor, and its slope."""
        square, k = np.nonzero(np.diff(self._points) > 0)
        left, right = self._points[square, k], self._points[square, k + 1]
        column, above = self.columns[square], left >= self.anchor[square]
        slope = self._program.cost[column] + self._program.quadratic[column] * (left + right)
        return column, np.where(above, 0.0, left - right), np.where(above, right - left, 0.0), slope
