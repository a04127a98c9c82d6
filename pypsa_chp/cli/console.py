"""What the command prints."""

import logging
import re
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

import xarray as xr

from pypsa_chp.errors import PricingWarning
from pypsa_chp.views import wording
from pypsa_chp.views.netting import Netting, describe
from pypsa_chp.views.summary import summary

# PyPSA's warnings list every component concerned, which can run to many screens.
_LONGEST_LOG_LINE = 240
# PyPSA's warnings that have no bearing on prices, or whose bearing a `PricingWarning` states.
_IMMATERIAL = re.compile(
    r"have carriers which are not defined|have no attached components|have zero r,"
    r"|y-value at x=0 spans zero width|were both up and down before|Encountered nan's in"
    r"|The following shapes|are missing colors"
)


def show(text: str, stream: TextIO | None = None) -> None:
    """Print a line. Control codes, and characters that the stream cannot encode, are escaped."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    plain = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(kind: str, message: object) -> None:
    """Print a message as one line on standard error."""
    lines = (line.strip() for line in str(message).splitlines())
    show(f"pypsa-chp: {kind}: {' '.join(filter(None, lines))}", sys.stderr)


def show_result(result: xr.Dataset, title: str, netting: Netting = "horizon") -> None:
    """Print the schemes side by side, and what is proven about them."""
    table = summary(result, netting)
    rows = [["", *map(str, table.index)]]
    rows += [
        [wording.HEADINGS[name], *(wording.measure(name, a) for a in table[name])] for name in table
    ]
    show(f"{title}: {wording.extent(result)}")
    show("")
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for block in _blocks(rows, room):
        for line in [*block, ""]:
            show(line)
    if netting != "horizon":
        show(f"Make-whole: {describe(netting)}.")
    for name, text in wording.findings(result, netting).items():
        show(f"{name}: {text}.")


def _blocks(rows: list[list[str]], room: int) -> list[list[str]]:
    """Align a table's columns, in blocks of lines that fit a width of `room` characters.

    Each block repeats the first column.
    """
    names, *columns = zip(*rows, strict=True)
    margin = [name.ljust(max(map(len, names))) for name in names]
    blocks: list[list[str]] = []
    for column in columns:
        width = 3 + max(map(len, column))
        if not blocks or len(blocks[-1][0]) + width > room:
            blocks.append(margin)
        blocks[-1] = [a + cell.rjust(width) for a, cell in zip(blocks[-1], column, strict=True)]
    return blocks


class _OneLineHandler(logging.Handler):
    """Print log records as single lines. Unless verbose, skip repeats and immaterial ones."""

    def __init__(self, verbose: bool) -> None:
        super().__init__(logging.INFO if verbose else logging.WARNING)
        self.verbose = verbose
        self.seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if not self.verbose:
            # What linopy logs of a solve reaches the user as a result or an error.
            is_immaterial = record.name.startswith("linopy") or _IMMATERIAL.search(message)
            if is_immaterial or message in self.seen:
                return
            self.seen.add(message)
            if len(message) > _LONGEST_LOG_LINE:
                message = f"{message[:_LONGEST_LOG_LINE]}... (--verbose shows all)"
        say(record.levelname.lower(), f"{record.name.partition('.')[0]}: {message}")


@contextmanager
def one_line_messages(verbose: bool) -> Iterator[None]:
    """Print each warning and log record once, as one line."""
    seen = set()

    def show_warning(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say("warning", message)

    root = logging.getLogger()
    handlers, level = root.handlers, root.level
    root.handlers = [_OneLineHandler(verbose)]
    root.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with warnings.catch_warnings():
            # Other warnings are addressed to programmers.
            warnings.simplefilter("default" if verbose else "ignore")
            warnings.simplefilter("always", PricingWarning)
            warnings.showwarning = show_warning
            yield
    finally:
        root.handlers = handlers
        root.setLevel(level)
