"""The optimal duals of an LP on a market's grid, as prices of the market.

By complementary slackness, duals are optimal exactly if no feasible direction from one optimal
point lowers the Lagrangian. They form a face of the dual polyhedron, which `solvers/dual_face`
searches. This module adds the limits that bind, and turns the face's duals into nodal prices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import Array
from pypsa_chp.grid.binding import binding_limits
from pypsa_chp.grid.limits import LimitPrices
from pypsa_chp.grid.ptdf_formulation import PtdfFormulation
from pypsa_chp.solvers.dual_face.min_norm_point import Extreme
from pypsa_chp.solvers.dual_face.polyhedron import DualFace
from pypsa_chp.solvers.dual_face.wide_range import nearest_duals
from pypsa_chp.solvers.presolve import presolve
from pypsa_chp.solvers.program import Program
from pypsa_chp.tolerances import NEGLIGIBLE_POWER, TIGHT


@dataclass(frozen=True)
class FeasibleDirections:
    """The feasible directions from a point of the market, as the LP `moves` at marginal costs.

    Its first rows are the `rows` of `formulation.base`. Its last are the limits that bind at the
    point, whose `keys` these are.
    """

    formulation: PtdfFormulation
    moves: Program
    rows: Array
    keys: Array

    @classmethod
    def of(
        cls,
        formulation: PtdfFormulation,
        lp: Program,
        rows: Array,
        z: Array,
        lift: sp.sparray,
        origin: Array,
    ) -> FeasibleDirections:
        """Start from the point `z` of an LP, which stands for `origin + lift @ z` in the market."""
        x = formulation.with_flows(origin + lift @ z)
        keys = binding_limits(formulation, x, NEGLIGIBLE_POWER)
        limited, cells = formulation.limited(lp, keys, sp.csr_array(lift), origin)
        z = np.append(z, formulation.overloads(x, keys)[cells])
        return cls(formulation, limited.explicit().linearised_at(z, NEGLIGIBLE_POWER), rows, keys)

    @classmethod
    def in_convex(cls, formulation: PtdfFormulation, x: Array, priced: Array) -> FeasibleDirections:
        """Start from a point of `formulation.program`. Presolve keeps the rows in `priced`."""
        keep = np.isin(np.arange(formulation.program.n_rows), priced) & formulation.in_base
        small = presolve(formulation.base, keep)
        assert small is not None  # the point is feasible
        z = x[small.columns]
        return cls.of(formulation, small.program, small.rows, z, small.lift, small.values)

    def is_priced(self, n_system: int) -> Array:
        """Flag the rows of `moves` that are among the market's `n_system` system-wide rows."""
        return np.pad(self.rows < n_system, (0, self.moves.n_rows - len(self.rows)))


class PriceFace:
    """All duals of the `n_system` system-wide rows at which a point is optimal."""

    def __init__(self, cone: FeasibleDirections, n_system: int) -> None:
        self._cone, self._face = cone, DualFace.of(cone.moves, cone.is_priced(n_system))
        of_base, of_limits = (m[:n_system] for m in cone.formulation.dual_maps(cone.keys))
        n_private = cone.moves.n_rows - len(cone.rows) - len(cone.keys)
        private = sp.csr_array((n_system, n_private))
        # (system-wide row, row of `moves`): takes the face's duals to the market's
        self._to_system = sp.hstack([of_base[:, cone.rows], private, of_limits], format="csr")

    def _prices(self, duals: Array) -> tuple[Array, LimitPrices]:
        """Return a point of the face as system-wide duals and limit prices."""
        formulation, rows, keys = self._cone.formulation, self._cone.rows, self._cone.keys
        base_duals = np.zeros(formulation.program.n_rows)
        base_duals[rows] = duals[: len(rows)]
        of_limits = duals[len(duals) - len(keys) :]
        is_noise = np.abs(of_limits) <= TIGHT * np.abs(self._to_system @ duals).max()
        limits = formulation.admissible(LimitPrices(keys, np.where(is_noise, 0.0, of_limits)))
        charge = formulation.charge(limits)
        system = formulation.row_duals(formulation.base.admissible(base_duals), charge)
        return system[: self._to_system.shape[0]], limits.take((keys >= 0) & (limits.duals != 0))

    def equal_groups(self) -> Array:
        """Label the rows, with one label for those whose duals are equal by construction.

        Those are the equal rows of the map to the market's duals, found by a random projection.
        """
        blend = np.random.default_rng(0).uniform(size=self._to_system.shape[1])
        return np.unique(self._to_system @ blend, return_inverse=True)[1]

    def minimise(self, direction: Array, reach: float) -> Extreme:
        """Return the duals that minimise `direction @ duals`, and whether that is bounded.

        If it is not, the duals returned lower it by `reach`.
        """
        duals, is_bounded = self._face.least(direction @ self._to_system, reach)
        return self._to_system @ duals, is_bounded

    def nearest(self, target: Array, to_prices: sp.csr_array) -> tuple[Array, LimitPrices]:
        """Return the duals that minimise `|to_prices @ (duals - target)|`, and limit prices."""
        image = sp.csr_array(to_prices @ self._to_system)
        return self._prices(nearest_duals(self._face, image, to_prices @ target))
