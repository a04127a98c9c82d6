"""Whether the market has changed since the stored solution of a window was solved."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_chp.errors import PricingError
from pypsa_chp.network.data.branches import has_own_limits
from pypsa_chp.network.data.solution import resized_component
from pypsa_chp.network.design import Design
from pypsa_chp.network.model import build, users_model
from pypsa_chp.network.model.add_hull import add_start_costs
from pypsa_chp.network.state.initial import State


@dataclass(frozen=True)
class Verdict:
    """What the network shows of its stored solution. With no field set, it shows nothing."""

    change: str | None = None  # that is proven
    solves_model: bool = False  # PyPSA found it for the very model that the inputs give now
    needs_proof: bool = False  # it was solved here, and the record cannot tell for which market


def judge(state: State, design: Design, is_recorded_market: bool | None) -> Verdict:
    """`is_recorded_market` is None where the record has no checksums to compare with."""
    origin = state.origin
    if not state.follows_stored:
        return Verdict("the stored solution began from another storage level")
    if is_recorded_market:
        return Verdict()
    if origin.modelled is not None and origin.modelled.snapshots.equals(origin.window.snapshots):
        verdict = _compare_models(state, design)
        if verdict != Verdict() or not origin.own_solves:
            return verdict
    if is_recorded_market is not None:
        return Verdict("the market has changed since the stored solution was solved")
    if resized := resized_component(origin.window):
        return Verdict(f"{resized} was added or resized after the last solve")
    return Verdict(needs_proof=bool(origin.own_solves))


def _compare_models(state: State, design: Design) -> Verdict:
    """Hold `n.model` against the model that PyPSA builds from the present inputs."""
    given, present = state.origin.window, state.window.copy()
    build.calculate_impedances(present)
    build.create_model(present, design.model_kwargs)
    add_start_costs(present)
    if design.extra_functionality is not None:
        build.apply_extra(present, design.extra_functionality)
    try:
        part = users_model.difference(given, present)
    except PricingError:  # the user's model is of a kind that cannot be read
        return Verdict()
    if part is not None:
        return Verdict(f"the inputs no longer match n.model, in {part}")
    lacking = set(users_model.additions(given)) - set(users_model.additions(present))
    # PyPSA's limits are hard, so its solution need not be the best where they may be exceeded.
    return Verdict(solves_model=not lacking and not has_own_limits(given, "overload_cost"))
