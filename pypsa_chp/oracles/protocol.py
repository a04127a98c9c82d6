"""What every oracle takes and returns."""

from typing import Protocol

from pypsa_chp.arrays import Array
from pypsa_chp.errors import InfeasibleError


class Oracle(Protocol):
    """Solves the Lagrangian subproblems of some owners. For each owner g that is

        minimise    reduced_cost @ x_g + (the costs of g that are not linear in its columns)
        subject to  the bounds, private rows and integrality of g

    where `reduced_cost = cost - duals @ A`, and A holds the system-wide rows. The minimum is minus
    the owner's greatest profit at those duals.
    """

    owners: Array  # (owner,): those that it answers for. Each owner has exactly one oracle.

    def respond(self, reduced_cost: Array, x: Array) -> Array:
        """Write the owners' best decisions into their columns of `x`, and return the minima.

        Both arguments are (column of the market,). The minima are in the order of `owners`, in
        currency. An owner whose profit has no limit gets -inf, and its decisions mean nothing.
        Raises `no_schedule` if an owner has no feasible schedule.
        """


def no_schedule(who: str, hint: str = "") -> InfeasibleError:
    """Return the error for owners whose own limits contradict each other."""
    message = f"The network is infeasible: no schedule meets the own limits of {who}. {hint}"
    return InfeasibleError(message.rstrip())
