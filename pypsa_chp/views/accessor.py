"""The methods on ``result.chp``."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_chp.io.disk.text import PathLike
from pypsa_chp.views import tables
from pypsa_chp.views.explain import Explanation, explain
from pypsa_chp.views.plots import Plots
from pypsa_chp.views.report import write_report
from pypsa_chp.views.selection import check_result
from pypsa_chp.views.summary import summary, summary_by


@xr.register_dataset_accessor("chp")
class ResultAccessor:
    """Tables, plots and explanations of a pricing result, as ``result.chp``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def _result(self) -> xr.Dataset:
        # Checked on use, since the accessor is on every dataset and tools probe attributes.
        check_result(self._dataset)
        return self._dataset

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """Compare the schemes, one in each row.

        Parameters
        ----------
        by
            A coordinate of the participants or the buses, such as "carrier" or "area". Each scheme
            then has a row for each group, with its revenue, cost, profit and side payments.

        Returns
        -------
        pandas.DataFrame
            The uplift and its parts, the mean price, what consumers pay with and without side
            payments, and the shares of participants that need one. A result without a schedule
            has only ``dual_value``, ``mean_price`` and ``load_payment``.
        """
        return summary(self._result) if by is None else summary_by(self._result, by)

    @property
    def plot(self) -> Plots:
        """The plots: prices, duration, map, uplift, unit, commitment and convergence."""
        return Plots(self._result)

    def explain(self, snapshot: Any, bus: str, *, scenario: Hashable | None = None) -> Explanation:
        """Split one price into energy and congestion, and list the units at the margin.

        The energy part is the load-weighted mean price over the buses that lines and
        transformers join to `bus`. The congestion part is the rest, losses included. It is
        split among the limits that bind, each named with the outage behind it.

        Parameters
        ----------
        snapshot
            A snapshot of the result. A date may be text, and with investment periods it
            may be a pair ``(period, timestep)``.
        bus
            The name of a bus.
        scenario
            The scenario, which a stochastic result needs.
        """
        return explain(self._result, snapshot, bus, scenario)

    def to_html(self, path: PathLike, *, title: str = "Convex hull prices") -> None:
        """Write a report with the plots and the settlement, as one page that works offline.

        Parameters
        ----------
        path
            The file to write. An existing one is replaced only by a complete report.
        title
            The heading of the page.
        """
        write_report(self._result, path, title)

    def to_csv(self, folder: PathLike) -> None:
        """Write the summary, the settlement and each series as CSV files.

        Parameters
        ----------
        folder
            Created if needed. Tables of an earlier result in it are replaced or removed,
            and other files are left alone.
        """
        tables.write_csv(self._result, folder)
