"""A result as an Excel workbook: the tables of `to_csv`, and a sheet that says what they are."""

import json
from pathlib import Path

import pandas as pd
import xarray as xr

from pypsa_chp.io.disk import xlsx
from pypsa_chp.views import wording
from pypsa_chp.views.netting import Netting, describe
from pypsa_chp.views.summary import summary
from pypsa_chp.views.tables import series, settlement


def write_result(result: xr.Dataset, title: str, netting: Netting, path: Path) -> None:
    """Write a sheet for each table, with the make-whole payments netted as asked."""
    notes = [("Market", f"{title}: {wording.extent(result)}")]
    if "make_whole" in result:
        notes.append(("Make-whole", describe(netting)))
    notes += wording.findings(result, netting).items()
    notes += [("Warning", text) for text in json.loads(result.attrs.get("warnings", "[]"))]
    tables = {
        "summary": summary(result, netting),
        "notes": pd.DataFrame(notes, columns=["subject", "note"]).set_index("subject"),
        "settlement": settlement(result, netting),
    }
    xlsx.write_tables(tables | dict(series(result)), path)
