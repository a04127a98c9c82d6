"""Find participants by the names that a user gives them."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arrays import ABSENT, Array
from pypsa_chp.errors import PricingError, listing


def find_participants(
    labels: Iterable[str], names: Iterable[Any], context: str = "", *, prefer: str | None = None
) -> Array:
    """Return the position of each name among labels of the form "Component/name", or `ABSENT`.

    A name is such a label, a (component, name) pair, or a plain name. A plain name that several
    components have means that of the component to `prefer`. Otherwise it is refused, in an error
    that begins with `context`.
    """
    index, by_name = pd.Index(labels), defaultdict(list)
    for label in index:
        by_name[label.partition("/")[2]].append(label)
    found = []
    for name in names:
        text = "/".join(map(str, name)) if isinstance(name, tuple) else str(name)
        exact = [label for label in (f"{prefer}/{text}", text) if label in index]
        fits = exact[:1] or by_name[text]
        if len(fits) > 1:
            raise PricingError(f"{context}{name!r} could be {listing(fits)}.")
        found.append(index.get_loc(fits[0]) if fits else ABSENT)
    return np.array(found, dtype=np.int64)
