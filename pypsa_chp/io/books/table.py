"""One table of an order book, read column by column. Each error names the row and the cause."""

from __future__ import annotations

import difflib
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError, listing

_SIMILARITY = 0.85  # from which a column that is not read counts as a misspelt one


@dataclass(frozen=True)
class BookTable:
    """A table, and the words for it in a message. A row is known by its label in the index."""

    frame: pd.DataFrame
    name: str
    row_word: str = "row"

    def refuse(self, flags: Any, column: str, cause: str) -> None:
        """Raise an error about this column in the first flagged row, if any is flagged."""
        if not (count := int(np.sum(flags))):
            return
        row = int(np.argmax(np.asarray(flags)))
        cell = self.frame[column].iloc[row] if column in self.frame else None
        cell = cell.item() if isinstance(cell, np.generic) else cell
        shown = "is empty, and" if _is_empty(cell) else f"{cell!r:.80}"
        others = f" {count - 1:,} more rows have this fault." if count > 1 else ""
        place = f"{self.name}, {self.row_word} {self.frame.index[row]}"
        raise PricingError(f"{place}: {column} {shown} {cause}.{others}")

    def check_columns(
        self, required: Collection[str], optional: Collection[str], barred: dict[str, str]
    ) -> None:
        """Refuse missing and misspelt columns, and values in those `barred` for the reason given.

        Other columns are the user's own, and are ignored.
        """
        given = [str(column) for column in self.frame.columns]
        if repeated := sorted({column for column in given if given.count(column) > 1}):
            raise PricingError(f"{self.name} repeats the column {listing(map(repr, repeated))}.")
        lacking = [column for column in (*required, *optional) if column not in given]
        for column in (a for a in given if a not in (*required, *optional, *barred)):
            plain = "_".join(column.lower().split())
            if alike := difflib.get_close_matches(plain, lacking, 1, _SIMILARITY):
                raise PricingError(
                    f"{self.name} has the column {column!r}. Name it {alike[0]!r} if that is "
                    "meant, and otherwise remove it."
                )
        if missing := [column for column in required if column not in given]:
            raise PricingError(f"{self.name} lacks the column {listing(map(repr, missing))}.")
        for column, reason in barred.items():
            if column in given:
                self.refuse(~np.isin(self.labels(column), ["", "0"]), column, reason)

    def numbers(self, column: str, default: float | None = None) -> Array:
        """Return a column of finite numbers. Empty cells are refused unless there is a default."""
        cells = self.frame.get(column, pd.Series(np.nan, self.frame.index))
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        is_empty = np.isnan(values)
        is_empty[is_empty] = [_is_empty(cell) for cell in cells[is_empty]]
        self.refuse(~np.isfinite(values) & ~is_empty, column, "is not a finite number")
        if default is None:
            self.refuse(is_empty, column, "needs a number")
        return np.where(is_empty, default or 0.0, values)

    def labels(self, column: str, *, required: bool = False) -> Array:
        """Return a column as text, in which an empty cell is ""."""
        cells = self.frame.get(column, pd.Series("", self.frame.index))
        codes, distinct = pd.factorize(cells)
        texts = np.array([*map(_as_label, distinct), ""], dtype=object)[codes]
        self.refuse((texts == "") & required, column, "needs a label")
        return texts

    def snapshots(self) -> pd.Series:
        """Return the column "snapshot". Times with a time zone become UTC, as PyPSA has none."""
        self.labels("snapshot", required=True)
        cells = pd.Series(self.frame["snapshot"].tolist())
        if len(cells) and all(getattr(cell, "tzinfo", None) for cell in cells.unique()):
            return pd.to_datetime(cells, utc=True).dt.tz_localize(None)
        is_whole = cells.dtype.kind == "f" and (cells % 1 == 0).all()
        return cells.astype(np.int64) if is_whole else cells


def _is_empty(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else bool(pd.isna(cell))


def _as_label(cell: Any) -> str:
    """Return a cell as text. pandas turns 7 into 7.0 in a column with gaps, which is undone."""
    is_whole = isinstance(cell, Real) and not isinstance(cell, int) and float(cell).is_integer()
    return str(int(cell)) if is_whole else str(cell).strip()
