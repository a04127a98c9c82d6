"""The errors and warnings that the package raises."""

import warnings
from collections.abc import Iterable


class PricingError(Exception):
    """The network cannot be priced as asked. The message names the cause."""


class InfeasibleError(PricingError):
    """No schedule meets the constraints."""


class UnboundedError(PricingError):
    """The cost can fall without end."""


class PricingWarning(UserWarning):
    """The result stands, with a caveat that the message names."""


def warn(message: str) -> None:
    """Issue a `PricingWarning`."""
    warnings.warn(message, PricingWarning, stacklevel=2)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first few items for a message, and count the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
