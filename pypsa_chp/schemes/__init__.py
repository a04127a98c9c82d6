"""Pricing rules. Each takes a cleared market and returns duals of its system-wide rows.

Most rules restrict what participants may do, and take the exact hull prices of the market that is
left. They thus share the oracles, the grid's limits and the reserves. `RULES` is the one list of
them, from which the options, the command, the plots and the report take theirs.

Modules, in reading order:

- `rule`: what a rule is, what it receives and what it returns.
- `lmp`, `chp`: marginal prices at a fixed commitment, and convex hull prices.
- `relaxed`, `chp_committed`, `chp_qualified`, `aic`, `aic_cycle`, `fast_start`, `join`,
  `min_make_whole`, `european`: the other rules, one in each.
- `uniqueness`: the ranges of optimal prices, and the even choice among them.
- `given`: prices that the user brings to `evaluate`.
"""

from pypsa_chp.schemes import (
    aic,
    aic_cycle,
    chp,
    chp_committed,
    chp_qualified,
    european,
    fast_start,
    join,
    lmp,
    min_make_whole,
    relaxed,
)
from pypsa_chp.schemes.rule import Rule

_MODULES = (
    *(lmp, chp, chp_qualified, relaxed, fast_start),
    *(aic, aic_cycle, chp_committed, join, min_make_whole, european),
)
RULES: dict[str, Rule] = {module.RULE.name: module.RULE for module in _MODULES}
SCHEMES = tuple(name for name, rule in RULES.items() if not rule.clearing)  # for any schedule
