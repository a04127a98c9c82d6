"""The plots on `result.chp.plot`.

Each takes a result dataset, draws it with matplotlib, and returns the axes. Matplotlib is imported
only when the first plot is drawn. `Plots` below is the public interface.

Modules, in reading order:

- `style`: colours, labels and axes that the plots share
- `prices`: prices over time, and duration curves
- `map`, `bus_names`: nodal prices and binding branches at the buses' coordinates, and their names
- `uplift`: uplift by participant, and one unit's schedule against its best response
- `curves`: the supply and demand curves of an order book
- `hull`: the fractional commitment, and the convergence of column generation
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from pypsa_chp.views.netting import Netting
from pypsa_chp.views.plots import hull, prices, uplift
from pypsa_chp.views.plots.curves import supply_and_demand
from pypsa_chp.views.plots.map import nodal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plots:
    """The plots on ``result.chp.plot``. Each returns the matplotlib axes that it drew on."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def prices(
        self, bus: str | None = None, *, scenario: Hashable | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot each scheme's price over time.

        Parameters
        ----------
        bus
            The bus to show. By default the load-weighted mean over all buses, in a band
            from the lowest price to the highest if there are at most three schemes.
        scenario
            The scenario of a stochastic result. By default the expected price.
        ax
            Axes to draw on, instead of a new figure.
        """
        return prices.over_time(self._result, bus, scenario, ax)

    def duration(
        self, bus: str | None = None, *, scenario: Hashable | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot each scheme's price duration curve. The parameters are those of `prices`."""
        return prices.duration(self._result, bus, scenario, ax)

    def map(
        self,
        scheme: str | None = None,
        snapshot: Any = None,
        *,
        minus: str | None = None,
        scenario: Hashable | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot nodal prices at the buses' coordinates, with names and the branches that bind.

        Parameters
        ----------
        scheme
            By default "chp", or else the first.
        snapshot
            By default the mean over time, with the branches that bind at any time.
        minus
            A second scheme, whose prices are subtracted.
        scenario
            The scenario of a stochastic result. By default the expected price.
        ax
            Axes to draw on, instead of a new figure.
        """
        return nodal(self._result, scheme, snapshot, minus, scenario, ax)

    def uplift(
        self, top: int = 12, *, netting: Netting | None = None, ax: Axes | None = None
    ) -> Axes:
        """Plot uplift by scheme and participant. A scheme's bars add up to its total uplift.

        Parameters
        ----------
        top
            How many participants to name, largest lost opportunity cost first. The rest
            share one bar, and the network's shortfall has its own.
        netting
            If given, plot the make-whole payments instead, with losses netted over the "horizon",
            each calendar "day", each "cycle" or so many snapshots.
        ax
            Axes to draw on, instead of a new figure.
        """
        return uplift.by_participant(self._result, top, netting, ax)

    def unit(
        self,
        participant: str | None = None,
        scheme: str | None = None,
        *,
        scenario: Hashable | None = None,
        netting: Netting | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot one participant's schedule against its best response, which explains its uplift.

        Parameters
        ----------
        participant
            As "coal" or "Generator/coal". By default the one with the largest lost opportunity.
        scheme
            By default "chp", or else the first.
        scenario
            The scenario of a stochastic result. By default the expected dispatch and price. The
            profits in the legend are expected values either way.
        netting
            If given, the title states the make-whole payment with losses netted as in `uplift`,
            in place of the lost opportunity cost.
        ax
            Axes to draw on, instead of a new figure.
        """
        return uplift.one_unit(self._result, participant, scheme, scenario, netting, ax)

    def commitment(
        self, top: int = 30, *, scenario: Hashable | None = None, ax: Sequence[Axes] | None = None
    ) -> tuple[Axes, Axes]:
        """Plot the schedule's commitment beside the fractional one that sets the hull prices.

        Parameters
        ----------
        top
            The most units to show, of those whose two commitments differ.
        scenario
            The scenario of a stochastic result. By default the expected commitment.
        ax
            A pair of axes to draw on, instead of a new figure.
        """
        return hull.commitment(self._result, top, scenario, ax)

    def curves(self, bus: str, snapshot: Any, *, ax: Axes | None = None) -> Axes:
        """Plot an order book's supply and demand curves in one zone, with each scheme's price.

        The curves are those of the plain steps. They are shifted by what the accepted orders trade,
        and by the net amount of all else: imports, exports, loads and plants.

        Parameters
        ----------
        bus, snapshot
            The zone and the hour.
        ax
            Axes to draw on, instead of a new figure.
        """
        return supply_and_demand(self._result, bus, snapshot, ax)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """Plot the bounds on the hull's value by iteration, relative to the best lower bound.

        Parameters
        ----------
        ax
            Axes to draw on, instead of a new figure.
        """
        return hull.convergence(self._result, ax)
