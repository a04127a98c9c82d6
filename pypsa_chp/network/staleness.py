"""Whether the market has changed since the stored solution of a window was solved."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_chp.errors import PricingError
from pypsa_chp.network.data.branches import has_own_limits
from pypsa_chp.network.data.solution import resized_component
from pypsa_chp.network.model import build, users_model
from pypsa_chp.network.model.add_hull import add_start_costs
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.network.state.initial import InitialState


@dataclass(frozen=True)
class Staleness:
    """The evidence on whether the stored solution is out of date. No field is set without any."""

    change: str | None = None  # a proven change, in words for the user
    solves_model: bool = False  # PyPSA solved exactly the model that the present inputs give
    needs_proof: bool = False  # this package solved it, but the record cannot confirm the market


def check_staleness(
    state: InitialState, options: ModelOptions, is_recorded_market: bool | None
) -> Staleness:
    """Look for evidence of a change, from the strongest to the weakest.

    That is the initial storage levels, the record's checksums, `n.model`, and the capacities that
    the last solve noted. `is_recorded_market` tells whether the present market has the recorded
    checksums, and is None if there are none to compare with.
    """
    provenance, modelled = state.provenance, state.provenance.modelled
    if not state.follows_stored:
        return Staleness("the stored solution began from another storage level")
    if is_recorded_market:
        return Staleness()
    if modelled is not None and modelled.snapshots.equals(provenance.window.snapshots):
        staleness = _compare_models(state, options)
        if staleness != Staleness() or not provenance.own_solves:
            return staleness
    if is_recorded_market is not None:
        return Staleness("the market has changed since the stored solution was solved")
    if resized := resized_component(provenance.window):
        return Staleness(f"{resized} was added or resized after the last solve")
    return Staleness(needs_proof=bool(provenance.own_solves))


def _compare_models(state: InitialState, options: ModelOptions) -> Staleness:
    """Compare `n.model` with the model that PyPSA builds from the present inputs."""
    given, present = state.provenance.window, state.window.copy()
    build.calculate_impedances(present)
    build.create_model(present, options.model_kwargs)
    add_start_costs(present)
    if options.extra_functionality is not None:
        build.apply_extra(present, options.extra_functionality)
    try:
        part = users_model.difference(given, present)
    except PricingError:  # the user's model is of a kind that cannot be read
        return Staleness()
    if part is not None:
        return Staleness(f"the inputs no longer match n.model, in {part}")
    lacking = set(users_model.additions(given)) - set(users_model.additions(present))
    # PyPSA's limits are hard, so its solution need not be the best where they may be exceeded.
    return Staleness(solves_model=not lacking and not has_own_limits(given, "overload_cost"))
