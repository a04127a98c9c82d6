"""The methods on ``result.chp``."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from pypsa_chp.io.disk.text import PathLike
from pypsa_chp.views import tables
from pypsa_chp.views.assign import assign
from pypsa_chp.views.explain import Explanation, explain
from pypsa_chp.views.netting import Netting, make_whole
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

    def summary(self, by: str | None = None, *, netting: Netting = "horizon") -> pd.DataFrame:
        """Compare the schemes, one in each row.

        Parameters
        ----------
        by
            A coordinate of the participants or the buses, such as "carrier" or "area". Each scheme
            then has a row for each group, with its revenue, cost, profit and side payments.
        netting
            Over what time losses are netted, as in `make_whole`.

        Returns
        -------
        pandas.DataFrame
            The uplift and its parts, the mean price, what consumers pay with and without side
            payments, and the shares of participants that need one. A result without a schedule
            has only ``dual_value``, ``mean_price`` and ``load_payment``.
        """
        if by is None:
            return summary(self._result, netting)
        return summary_by(self._result, by, netting)

    def make_whole(self, netting: Netting = "horizon") -> xr.DataArray:
        """Return the payments that lift each participant's losses to zero.

        Parameters
        ----------
        netting
            Over what time a profit offsets a loss: the "horizon", each calendar "day", each "cycle"
            from a start to the next start, or so many snapshots.

        Returns
        -------
        xarray.DataArray
            Over scheme and participant.
        """
        return make_whole(self._result, netting)

    def assign(self, n: Any, scheme: str) -> None:
        """Write a scheme's prices to ``n.buses_t.marginal_price``.

        ``n.statistics`` and PyPSA's plots then work at those prices. Snapshots and buses that the
        result lacks keep theirs.

        Parameters
        ----------
        n
            The network that was priced, or a copy of it.
        scheme
            One of the result's schemes. "lmp" brings the marginal prices back.
        """
        assign(self._result, n, scheme)

    @property
    def plot(self) -> Plots:
        """The plots: prices, duration, map, uplift, unit, commitment and convergence."""
        return Plots(self._result)

    def explain(self, snapshot: Any, bus: str, *, scenario: Hashable | None = None) -> Explanation:
        """Derive one price from the offer of a marginal participant, under each scheme.

        The parts are its offer, its shares of no-load and start-up costs, what reserve, ramps or
        storage cost it, and the congestion from its bus to `bus`, by limit and outage. What they
        leave is shown as unexplained. The price is also split into energy, which is the
        load-weighted mean price of the area, and congestion.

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

    def to_html(
        self, path: PathLike, *, title: str = "Convex hull prices", netting: Netting = "horizon"
    ) -> None:
        """Write a report with the plots and the settlement, as one page that works offline.

        Parameters
        ----------
        path
            The file to write. An existing one is replaced only by a complete report.
        title
            The heading of the page.
        netting
            Over what time losses are netted, as in `make_whole`.
        """
        write_report(self._result, path, title, netting)

    def to_csv(self, folder: PathLike, *, netting: Netting = "horizon") -> None:
        """Write the summary, the settlement and each series as CSV files.

        Parameters
        ----------
        folder
            Created if needed. Tables of an earlier result in it are replaced or removed,
            and other files are left alone.
        netting
            Over what time losses are netted, as in `make_whole`.
        """
        tables.write_csv(self._result, folder, netting)
