"""Fingerprint a built market, to tell later whether a stored schedule or window was made for it.

The market holds all that the optimisation reads, whether it came from a table, the results before
the window, an option or the user's function. Each of its numbers gets a key from the names of what
it belongs to, so the order of components does not count.

A hash of the numbers cannot survive a file that rounds them to single precision: among millions,
some always cross a rounding boundary. So there are also a few sums of their logarithms, with
random weights drawn from the keys (a count sketch), which can be compared within a tolerance.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.market.market import DISPATCH, Market
from pypsa_chp.network.data.branches import branch_names
from pypsa_chp.network.model.identity import column_keys, hashed
from pypsa_chp.tolerances import FILE_ROUNDING, TIGHT

SUMS = 8  # the buckets of the count sketch
ENDLESS = 1e100  # stands for an infinite number in the sums
# The sizes below which numbers are compared absolutely instead of relatively. Differences of MW
# cancel, so their rounding is absolute. Costs and coefficients may be tiny.
POWER_UNIT, FACTOR_UNIT = 1.0, TIGHT
_UNITS_COSTS = ("linear", "quadratic", "weight", "slopes")  # the fields that take FACTOR_UNIT

# Keys, the numbers that they stand for, and the size below which those are compared absolutely.
Numbers = tuple[Array, Array, float]


@dataclass(frozen=True)
class Checksums:
    """An exact hash of a market's numbers, and a count sketch of them that tolerates rounding."""

    exact: int  # 64 bits, which change with any bit of any number
    count: int  # of the numbers other than zero
    sums: Array  # (SUMS,): each adds up `weight * arcsinh(number / unit)` over its bucket

    @classmethod
    def of(cls, market: Market) -> Checksums:
        exact, count, sums = 0, 0, np.zeros(SUMS)
        for keys, numbers, unit in _numbers(market):
            values = np.nan_to_num(numbers.astype(float), nan=-0.1 * ENDLESS)
            is_set = values != 0
            keys, values = keys[is_set], np.clip(values[is_set], -ENDLESS, ENDLESS)
            exact += int(_mixed(keys, values.view(np.uint64)).sum())
            count += len(values)
            uniform = (keys >> np.uint64(11)) / 2.0**52 - 1  # the top 53 bits, between -1 and 1
            weight = uniform + np.copysign(1.0, uniform)  # between 1 and 2, of either sign
            sums += np.bincount((keys % SUMS).astype(int), weight * np.arcsinh(values / unit), SUMS)
        return cls(exact % 2**64, count, sums)

    @property
    def recorded(self) -> list[float]:
        """The form in which a network's record keeps them: the count, then the sums."""
        return [self.count, *np.round(self.sums, 9).tolist()]


def combined(windows: Iterable[Array]) -> list[float]:
    """Join the recorded checksums of a run's windows, in their order, into one."""
    table = np.array(list(windows), dtype=float)
    weight = np.random.default_rng(0).uniform(0.5, 1.0, len(table))
    return [int(table[:, 0].sum()), *np.round(weight @ table[:, 1:], 9).tolist()]


def agree(recorded: Sequence[float], present: Sequence[float]) -> bool:
    """Tell whether two markets' recorded checksums differ by no more than a file's rounding."""
    # Rounding errors with weights of random sign add up as the square root of their number.
    tolerance = FILE_ROUNDING * (1 + np.sqrt(present[0] / SUMS))
    is_comparable = len(recorded) == len(present)
    return is_comparable and bool(np.allclose(recorded[1:], present[1:], rtol=0, atol=tolerance))


def _mixed(keys: Array, more: Array | str) -> Array:
    """Derive new keys from keys and whole numbers or a name, with the finaliser of SplitMix64."""
    more = hashed([more]) if isinstance(more, str) else more.astype(np.uint64)
    mixed = keys * np.uint64(0x9E3779B97F4A7C15) + more
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def _numbered(keys: Array) -> Array:
    """Tell equal keys apart by the order in which they come."""
    return _mixed(keys, pd.Series(keys).groupby(keys, sort=False).cumcount().to_numpy())


def _spread(keys: Array, name: str, values: Array) -> Array:
    """Give each entry of an array a key, from `keys` by first axis, `name` and its position."""
    cells = np.arange(np.prod(values.shape[1:], dtype=int))
    return _mixed(_mixed(keys, name)[:, None], cells).reshape(values.shape)


def _numbers(market: Market) -> Iterator[Numbers]:
    """Yield all numbers that define the market: the program's, the fleet's and the grid's."""
    keys, fleet = _column_keys(market), market.fleet
    yield from _program_numbers(market, keys)
    unit_keys = keys[fleet.columns[:, 0, DISPATCH]]
    arrays = {field.name: getattr(fleet.units, field.name) for field in fields(fleet.units)}
    # That leaves out `is_boundary`: the windows of a run are recorded beside the checksums.
    for name, values in (arrays | fleet.reserve_limits.unit_arrays).items():
        unit = FACTOR_UNIT if name in _UNITS_COSTS else POWER_UNIT
        yield _spread(unit_keys, name, values), values, unit
    yield from _grid_numbers(market)


def _column_keys(market: Market) -> Array:
    """Key the columns by PyPSA's names and coordinates, and others by their order in an owner."""
    layout = market.layout
    owner_keys = hashed([*layout.participants.index, ""])[market.owner]
    keys = np.zeros(len(market.owner) + 1, dtype=np.uint64)
    if len(unlisted := layout.unlisted_columns()):
        keys[unlisted] = column_keys(layout.modelled, layout.labels[unlisted])
    for variable, columns in layout.variable_columns.items():
        names = hashed(list(layout.window.names(variable.split("-")[0]).astype(str)))
        by_name = columns.swapaxes(0, 1)
        keys[by_name] = _spread(names, variable, by_name)
    keys = keys[:-1]
    keys[keys == 0] = _numbered(owner_keys[keys == 0])
    return _mixed(keys, owner_keys)


def _program_numbers(market: Market, keys: Array) -> Iterator[Numbers]:
    """Yield the program, without the columns that are fixed at zero and without the voltage law.

    That law is written over cycles or angles, which depend on the order of the branches.
    """
    program, is_law = market.program, market.is_voltage_law
    is_angle = is_law @ abs(program.matrix) > 0
    is_angle &= ~np.isin(np.arange(program.n_columns), [market.grid.flow, market.grid.shifter])
    columns = np.flatnonzero(((program.lower != 0) | (program.upper != 0)) & ~is_angle)
    program, keys = program.select(np.flatnonzero(~is_law), columns), keys[columns]
    for name in ("lower", "upper", "integer"):
        yield _mixed(keys, name), getattr(program, name), POWER_UNIT
    for name in ("cost", "quadratic"):
        yield _mixed(keys, name), getattr(program, name), FACTOR_UNIT
    yield hashed(["offset"]), np.array([program.offset]), POWER_UNIT

    # A row is known by its columns, and by its order among the rows that have the same ones.
    matrix, lengths = program.matrix, np.diff(program.matrix.indptr)
    rows, entry_keys = np.flatnonzero(lengths), keys[matrix.indices]
    if len(rows):
        row_keys = _numbered(np.add.reduceat(entry_keys, matrix.indptr[rows]))
        yield _mixed(np.repeat(row_keys, lengths[rows]), entry_keys), matrix.data, FACTOR_UNIT
        for name in ("row_lower", "row_upper"):
            yield _mixed(row_keys, name), getattr(program, name)[rows], POWER_UNIT


def _grid_numbers(market: Market) -> Iterator[Numbers]:
    """Yield what the grid adds to the program. The branches' ends are in the nodal balances."""
    branches = market.grid.branches
    keys = hashed([f"{component}/{name}" for component, name in branch_names(market.layout.window)])
    by_case = {field.name: getattr(branches, field.name) for field in fields(branches)}
    topologies, topology = by_case.pop("topologies"), by_case.pop("topology")
    positions = np.arange(len(branches))
    by_case["reactance"] = np.array([t.reactance * t.in_service for t in topologies])[topology]
    by_case["lost"] = np.array([np.isin(positions, t.lost) for t in topologies])[topology]
    for name, values in by_case.items():
        yield _spread(keys, name, values.T), values.T, FACTOR_UNIT
