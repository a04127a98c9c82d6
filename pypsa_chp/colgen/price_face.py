"""The optimal duals of an LP on a market's grid, as the market's prices."""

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
class Surroundings:
    """The moves from a point of the market, within the limits that bind there.

    The first rows of `moves` are the `rows` of the reduction's base, and its last the limits.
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
    ) -> Surroundings:
        """`z` is a point of the LP, and stands for the point `origin + lift @ z` of the base."""
        x = formulation.completed(origin + lift @ z)
        keys = binding_limits(formulation, x, NEGLIGIBLE_POWER)
        limited, cells = formulation.limited(lp, keys, sp.csr_array(lift), origin)
        z = np.append(z, formulation.overloads(x, keys)[cells])
        return cls(formulation, limited.explicit().moves_from(z, NEGLIGIBLE_POWER), rows, keys)

    @classmethod
    def in_convex(cls, formulation: PtdfFormulation, x: Array, priced: Array) -> Surroundings:
        """Describe a point of the reduction's own program, whose `priced` rows must stay."""
        keep = np.isin(np.arange(formulation.program.n_rows), priced) & formulation.in_base
        small = presolve(formulation.base, keep)
        assert small is not None  # the point is feasible
        z = x[small.columns]
        return cls.of(formulation, small.program, small.rows, z, small.lift, small.values)

    def is_priced(self, n_system: int) -> Array:
        """Flag the moves' rows that are among the first rows of the reduction's program."""
        return np.pad(self.rows < n_system, (0, self.moves.n_rows - len(self.rows)))


class PriceFace:
    """Duals are those of the first `n_system` rows of the reduction's program."""

    def __init__(self, around: Surroundings, n_system: int) -> None:
        self._around, self._face = around, DualFace.of(around.moves, around.is_priced(n_system))
        of_base, of_limits = (m[:n_system] for m in around.formulation.dual_maps(around.keys))
        private = sp.csr_array(
            (n_system, around.moves.n_rows - len(around.rows) - len(around.keys))
        )
        self._to_system = sp.hstack([of_base[:, around.rows], private, of_limits], format="csr")

    def _prices(self, duals: Array) -> tuple[Array, LimitPrices]:
        formulation, rows, keys = self._around.formulation, self._around.rows, self._around.keys
        base_duals = np.zeros(formulation.program.n_rows)
        base_duals[rows] = duals[: len(rows)]
        of_limits = duals[len(duals) - len(keys) :]
        is_noise = np.abs(of_limits) <= TIGHT * np.abs(self._to_system @ duals).max()
        limits = formulation.admissible(LimitPrices(keys, np.where(is_noise, 0.0, of_limits)))
        system = formulation.row_duals(
            formulation.base.admissible(base_duals), formulation.charge(limits)
        )
        return system[: self._to_system.shape[0]], limits.take((keys >= 0) & (limits.duals != 0))

    def kinds(self) -> Array:
        """Number the rows, with one number for those whose duals are always equal."""
        blend = np.random.default_rng(0).uniform(size=self._to_system.shape[1])
        return np.unique(self._to_system @ blend, return_inverse=True)[1]

    def least(self, direction: Array, reach: float) -> Extreme:
        """As `DualFace.least`."""
        duals, is_bounded = self._face.least(direction @ self._to_system, reach)
        return self._to_system @ duals, is_bounded

    def nearest(self, target: Array, to_prices: sp.csr_array) -> tuple[Array, LimitPrices]:
        """Return the duals nearest to the target, once `to_prices` has made prices of both."""
        image = sp.csr_array(to_prices @ self._to_system)
        return self._prices(nearest_duals(self._face, image, to_prices @ target))
