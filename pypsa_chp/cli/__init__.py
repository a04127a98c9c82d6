"""The command ``pypsa-chp``.

Takes the flags of `price`, `demo` or `report`. Calls the public functions, writes the result to the
files asked for, prints a summary, and returns an exit status. Each error becomes one line.

Modules, in reading order:

- `arguments`: the flags
- `commands`: from flags to a call of `price`, `price_rolling` or `open_result`
- `outputs`: checking the output paths, and writing the files
- `result_workbook`: the result as an Excel workbook
- `console`: the printed table, and warnings and logs as single lines
- `processes`: Ctrl-C, and the workers of a rolled run
"""

import os
import sys
import traceback
from collections.abc import Sequence

from pypsa_chp.cli import commands, console
from pypsa_chp.cli.arguments import UsageError, parse
from pypsa_chp.errors import PricingError, noting_warnings

__all__ = ["main"]

# Exit statuses. The last two are those that a shell reports for SIGINT and SIGPIPE.
_FAILED, _MISUSED, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    verbose = False
    try:
        arguments = parse(argv)
        verbose = arguments.verbose
        # The warnings about the input file belong in the result, and so in its report.
        with console.one_line_messages(verbose), noting_warnings():
            commands.run(arguments)
    except UsageError as error:
        console.say("error", error)
        return _MISUSED
    except KeyboardInterrupt:
        console.say("stopped", "interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more at exit, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        if verbose:
            traceback.print_exc()
        console.say("error", _describe(error))
        return _FAILED
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, PricingError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Price fewer snapshots at a time with --horizon."
    return f"{type(error).__name__}: {error} (--verbose shows where)"
