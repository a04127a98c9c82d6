"""Explain one price: `result.chp.explain`.

Takes a result, a snapshot and a bus. Returns an `Explanation`, which traces each scheme's price to
the offer of a marginal participant, through the binding limits and the links between the two.

Modules, in reading order:

- `explanation`: `Explanation`, and `explain`, which gathers its tables
- `derivation`: from a bus to a marginal participant, and the terms of the price on the way
- `congestion`: a difference between prices, split by binding limit
"""

from pypsa_chp.views.explain.explanation import Explanation, explain

__all__ = ["Explanation", "explain"]
