"""State the hull of a few commitments of each owner as an LP (Balas, 1979).

A *commitment* gives a value to each of an owner's integer columns, and leaves it a polyhedron
`A x <= b` of dispatches. The hull of several such polyhedra has a copy of the columns for each:

    x = sum of x_k,    A_k x_k <= share_k * b_k,    sum of share_k = 1,    share_k >= 0
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pypsa_chp.arrays import ABSENT, SYSTEM, Array, rows_of
from pypsa_chp.market.market import Market
from pypsa_chp.solvers.presolve import Presolved


@dataclass(frozen=True)
class Disjunction:
    """A market in which some owners are convex, since they only mix the commitments given."""

    market: Market  # begins with the original's columns, of which these owners' are fixed at zero
    lift: sp.csr_array  # (original column, column): takes a point back to the original market
    shares: Array  # (commitment,): the column of its share


def disjunction(market: Market, owners: Array, dispatches: Sequence[Presolved]) -> Disjunction:
    """Confine owners to some commitments.

    For each commitment, `owners` has its owner, and `dispatches` what presolve leaves of that
    owner's own program once the commitment is fixed.
    """
    program, lps = market.program, [dispatch.program for dispatch in dispatches]
    first_row, first_column = program.matrix.shape
    widths, heights = [lp.n_columns for lp in lps], [lp.n_rows for lp in lps]
    shares = first_column + sum(widths) + np.arange(len(lps))
    lift = _lift(market, owners, dispatches)

    def joined(field: str) -> Array:
        return np.concatenate([getattr(lp, field) for lp in lps])

    is_replaced = np.isin(market.owner, owners)
    in_system = sp.diags_array((market.row_owner == SYSTEM).astype(float)) @ program.matrix
    program = program.fixed(is_replaced, 0.0).with_free_rows(np.isin(market.row_owner, owners))
    program = replace(program, integer=program.integer & ~is_replaced).with_columns(
        np.append(joined("lower"), np.zeros(len(lps))),
        np.append(joined("upper"), np.ones(len(lps))),
        program.cost @ lift,
        entries=in_system @ lift,
    )
    blocks = (
        sp.csr_array((0, first_column)),
        *(lp.matrix for lp in lps),
        sp.csr_array((0, len(lps))),
    )
    program = program.with_rows(sp.block_diag(blocks), joined("row_lower"), joined("row_upper"))
    distinct, position = np.unique(owners, return_inverse=True)
    convexity = (np.ones(len(lps)), (position, shares)), (len(distinct), program.n_columns)
    grown = market.grown_to(
        program.with_rows(sp.csr_array(*convexity), 1.0, 1.0),
        np.concatenate([market.owner, np.repeat(owners, widths), owners]),
        np.concatenate([market.row_owner, np.repeat(owners, heights), distinct]),
    )
    column_share = np.pad(
        np.repeat(shares, widths), (first_column, len(lps)), constant_values=ABSENT
    )
    row_share = np.pad(
        np.repeat(shares, heights), (first_row, len(distinct)), constant_values=ABSENT
    )
    others = market.side_constrained.take(~np.isin(market.side_constrained.owner, owners))
    return Disjunction(
        replace(scaled(grown, column_share, row_share), side_constrained=others),
        sp.hstack([sp.eye_array(first_column), lift], format="csr"),
        shares,
    )


def _lift(market: Market, owners: Array, dispatches: Sequence[Presolved]) -> sp.csr_array:
    """Return what the copies' columns, and then the shares, add to the market's own columns."""
    identity = sp.eye_array(market.program.n_columns, format="csc")
    placed = {owner: identity[:, market.owner == owner] for owner in np.unique(owners)}
    pairs = [(placed[owner], dispatch) for owner, dispatch in zip(owners, dispatches, strict=True)]
    copies = [own @ dispatch.lift for own, dispatch in pairs]
    fixed_values = [own @ sp.csc_array(dispatch.values[:, None]) for own, dispatch in pairs]
    return sp.csr_array(sp.hstack([*copies, *fixed_values]))


def scaled(market: Market, column_share: Array, row_share: Array) -> Market:
    """Multiply the bounds of columns and of private rows by a share, which is itself a column.

    The arrays give that column, or `ABSENT` for bounds that stay. Scaled bounds become new rows.
    """
    program, row_owner = market.program, [market.row_owner]
    is_scaled, wide = column_share != ABSENT, program.with_free_rows(row_share != ABSENT)
    matrix = sp.vstack([program.matrix, sp.eye_array(program.n_columns)], format="csr")
    share = np.append(row_share, column_share)
    # A column's bound of zero needs no row.
    lower = np.append(program.row_lower, np.where(program.lower == 0, -np.inf, program.lower))
    upper = np.append(program.row_upper, np.where(program.upper == 0, np.inf, program.upper))
    for side, is_kind, bounds in (
        (lower, lower == upper, (0.0, 0.0)),
        (lower, lower != upper, (0.0, np.inf)),
        (upper, lower != upper, (-np.inf, 0.0)),
    ):
        chosen = np.flatnonzero(is_kind & np.isfinite(side) & (share != ABSENT))
        rows = matrix[chosen] - rows_of([(share[chosen], side[chosen])], program.n_columns)
        wide = wide.with_rows(rows, *bounds)
        row_owner.append(market.owner[share[chosen]])
    wide = replace(
        wide,
        lower=np.where(is_scaled, np.minimum(program.lower, 0.0), program.lower),
        upper=np.where(is_scaled, np.maximum(program.upper, 0.0), program.upper),
    )
    return market.grown_to(wide, market.owner, np.concatenate(row_owner))
