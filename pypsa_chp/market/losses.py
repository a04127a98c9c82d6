"""Losses on a schedule, and the accounts within which they are netted."""

import numpy as np

from pypsa_chp.arrays import ABSENT, NETWORK, Array
from pypsa_chp.market.market import Market


def loss_accounts(market: Market, x: Array) -> tuple[Array, Array, Array]:
    """Divide the schedule `x` into the accounts within which profits offset losses.

    Each participant has one, with its own number. Each plain step that is dispatched has a further
    one, since it shares its generator with unrelated steps of other snapshots. Return the account
    of each column (ABSENT for the network's), and the owner and the cost of each account.
    """
    layout, program = market.layout, market.program
    steps = layout.by_participant("p")[:, layout.participants["is_step"].to_numpy(dtype=bool)]
    steps = steps[(steps != ABSENT) & (x[steps] != 0)]
    account = np.where(market.owner == market.network, ABSENT, market.owner)
    account[steps] = market.network + np.arange(len(steps))
    of_steps = ((program.cost + program.quadratic * x) * x)[steps]
    rest = x.copy()
    rest[steps] = 0.0
    owner = np.append(np.arange(market.network), market.owner[steps])
    return account, owner, np.append(market.costs(rest)[:NETWORK], of_steps)


def make_whole(market: Market, x: Array, paid: Array) -> Array:
    """Return each participant's losses on the schedule, given what each column is `paid`."""
    account, owner, cost = loss_accounts(market, x)
    revenue = np.bincount(account[account != ABSENT], paid[account != ABSENT], len(owner))
    return np.bincount(owner, np.maximum(cost - revenue, 0.0), market.network)
