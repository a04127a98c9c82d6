"""Whether the inputs have changed since the stored solution of a window was solved."""

from __future__ import annotations

from dataclasses import dataclass

from pypsa_chp.errors import PricingError
from pypsa_chp.network import model, users_model
from pypsa_chp.network.attach import add_start_costs
from pypsa_chp.network.branches import has_own_limits
from pypsa_chp.network.design import Design
from pypsa_chp.network.digests import inputs_digest
from pypsa_chp.network.origin import Origin, before_digest
from pypsa_chp.network.record import Solve
from pypsa_chp.network.solution import resized_component
from pypsa_chp.network.state import State


@dataclass(frozen=True)
class Verdict:
    """A proven `change`, or proof that there was none, or neither."""

    change: str | None = None
    is_unchanged: bool = False


def judge(state: State, design: Design, design_digest: str) -> Verdict:
    origin = state.origin
    if not state.follows_stored:
        return Verdict("the stored solution began from another storage level")
    changes = [_own_change(origin, solve, design, design_digest) for solve in origin.own_solves]
    if changes and not any(changes):
        return Verdict(is_unchanged=origin.own_solve is not None)
    if origin.modelled is not None and origin.modelled.snapshots.equals(origin.window.snapshots):
        verdict = _compare_models(state, design)
        if verdict.is_unchanged or not changes:
            return verdict
    if changes:
        return Verdict(next(filter(None, changes)))
    if resized := resized_component(origin.window):
        return Verdict(f"{resized} was added or resized after the last solve")
    return Verdict()


def _own_change(origin: Origin, solve: Solve, design: Design, design_digest: str) -> str | None:
    window = origin.solved_window(solve)
    if solve.design != design_digest:
        return "the stored solution was solved with other reserves, outages or model options"
    if solve.inputs != inputs_digest(window, own_rows=design.extra_functionality is not None):
        return "the inputs have changed since the stored solution was solved"
    if solve.before != before_digest(window):
        return "the snapshots before the stored solution were solved after it"
    return None


def _compare_models(state: State, design: Design) -> Verdict:
    """Hold `n.model` against the model that PyPSA builds from the present inputs."""
    given, present = state.origin.window, state.window.copy()
    model.calculate_impedances(present)
    model.create_model(present, design.model_kwargs)
    add_start_costs(present)
    if design.extra_functionality is not None:
        model.apply_extra(present, design.extra_functionality)
    try:
        part = users_model.difference(given, present)
    except PricingError:  # the user's model is of a kind that cannot be read
        return Verdict()
    if part is not None:
        return Verdict(f"the inputs no longer match n.model, in {part}")
    lacking = set(users_model.additions(given)) - set(users_model.additions(present))
    # PyPSA's limits are hard, so its solution need not be the best where they may be exceeded.
    return Verdict(is_unchanged=not lacking and not has_own_limits(given, "overload_cost"))
