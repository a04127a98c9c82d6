"""The keywords of `price`, checked."""

from __future__ import annotations

import difflib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pypsa_chp.arguments import rereadable, whole
from pypsa_chp.commitment.search import StoppingCriteria
from pypsa_chp.errors import PricingError, listing
from pypsa_chp.market.range_selection import RangeSelection, as_range_selection
from pypsa_chp.market.reserves.product import Reserve, check_settings, nesting
from pypsa_chp.network.data.solution import was_multi_period
from pypsa_chp.network.model.order_rows import order_rules
from pypsa_chp.network.model_options import ModelOptions
from pypsa_chp.schemes import RULES, SCHEMES
from pypsa_chp.schemes.european import EUROPEAN
from pypsa_chp.schemes.rule import Rule
from pypsa_chp.solvers.backends.external import installed_solvers
from pypsa_chp.solvers.backends.highs import configured
from pypsa_chp.solvers.solver import Solver
from pypsa_chp.tolerances import TIGHT

_MODEL_KEYWORDS = ("multi_investment_periods", "transmission_losses")
_AMOUNTS = ("mip_gap", "schedule_effort", "tolerance", "schedule_time_limit", "time_limit")
_COUNTS = ("ramp_window", "transmission_losses")
# These shape the market, which is compared by its checksums, or say only how a call is made.
_NO_SETTINGS = (
    *("reserves", "contingencies", "extra_functionality", "model_kwargs", *_MODEL_KEYWORDS),
    *("committed_prices", "schedule", "assign", "progress"),
)
CLEARINGS = ("least_cost", EUROPEAN)
DEFAULT_MIP_GAP = 1e-4  # which the search for a schedule aims at, but may stall short of


def refuse(what: str, value: object, allowed: Iterable[object]) -> PricingError:
    """Return the error for a value that is not among the allowed ones."""
    allowed = list(allowed)
    close = difflib.get_close_matches(str(value).lower(), [str(a) for a in allowed], 1)
    hint = f"Did you mean '{close[0]}'?" if close else f"Use {listing(map(repr, allowed), 20)}."
    return PricingError(f"Unknown {what} {value!r}. {hint}")


@dataclass(frozen=True)
class Options:
    """The keywords of `price`, each in one form. Its docstring says what they mean."""

    schemes: Sequence[str] = ("lmp", "chp")
    method: str = "exact"
    ramp_window: int = 3
    schedule: str | None = "auto"
    mip_gap: float | None = None
    schedule_effort: float = 1.0
    schedule_time_limit: float | None = 300.0
    tolerance: float = 1e-7
    time_limit: float | None = None
    reserves: Any = None
    contingencies: Any = None
    qualified: Any = None
    committed_prices: pd.DataFrame | None = None
    extra_functionality: Callable[..., Any] | None = None
    model_kwargs: Mapping[str, Any] | None = None
    solver_name: str | None = None
    solver_options: Mapping[str, Any] | None = None
    assign: bool = True
    progress: bool | None = None
    multi_investment_periods: bool | None = None
    transmission_losses: bool | int | Mapping[str, Any] | None = None
    ranges: RangeSelection | None = None
    ties: str = "any"
    clearing: str = "least_cost"

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Options:
        """Return the options that these keywords give, or refuse the first that is wrong."""
        known = [f.name for f in fields(cls)]
        for name in given:
            if name not in known:
                raise refuse("option", name, known)
        tidy = {name: _plain(name, value) for name, value in given.items()}
        given = dict(tidy)
        tidy["schemes"] = _schemes(given.get("schemes", cls.schemes), given.get("schedule", "auto"))
        tidy["reserves"] = _reserves(given.get("reserves"))
        if tidy.get("contingencies") is False:
            tidy["contingencies"] = None
        if tidy.get("extra_functionality") is order_rules:  # every model here has the orders
            tidy["extra_functionality"] = None
        tidy["ranges"] = as_range_selection(given.get("ranges"))
        options = cls(**tidy)
        options._check_values()
        options._check_clearing()
        options._check_uniqueness()
        options._check_solver()
        return options

    @property
    def rules(self) -> list[Rule]:
        """The pricing rules of the schemes. Prices that are given to `evaluate` have none."""
        return [RULES[scheme] for scheme in self.schemes if scheme in RULES]

    @property
    def model_options(self) -> ModelOptions:
        """The options that shape PyPSA's model."""
        keywords = {name: getattr(self, name) for name in _MODEL_KEYWORDS}
        kwargs = {k: v for k, v in keywords.items() if v is not None} | dict(
            self.model_kwargs or {}
        )
        return ModelOptions(self.contingencies, self.extra_functionality, kwargs)

    @property
    def has_losses(self) -> bool:
        return bool(self.model_options.model_kwargs.get("transmission_losses"))

    @property
    def settings(self) -> dict[str, Any]:
        """The options, as JSON values, that bear on a result but not on its market.

        Those at their default are left out, so that an option added later changes nothing.
        """
        given = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _NO_SETTINGS}
        own, usual = (
            json.loads(json.dumps(values, default=_as_label, skipkeys=True))
            for values in (given, {name: getattr(Options, name) for name in given})
        )
        own["schemes"], usual["schemes"] = sorted(own["schemes"]), sorted(usual["schemes"])
        return {name: value for name, value in own.items() if value != usual[name]}

    def for_network(self, n: Any) -> Options:
        """Price a network that was solved over investment periods over them, unless told not to."""
        if "multi_investment_periods" in self.model_options.model_kwargs or not was_multi_period(n):
            return self
        return replace(self, multi_investment_periods=True)

    def for_book(self) -> Options:
        """Prove an order book's optimum by default.

        Bids at the price cap inflate its welfare, so a relative gap would hide whole orders.
        """
        return self if self.mip_gap is not None else replace(self, mip_gap=0.0)

    @property
    def is_european(self) -> bool:
        return self.clearing == EUROPEAN

    @property
    def needs_all_optima(self) -> bool:
        """Whether the set of all optimal prices is needed, for ranges or even ties."""
        return self.ranges is not None or self.ties == "even"

    @property
    def solver(self) -> Solver:
        return Solver((self.solver_name or "highs").lower(), self.solver_options or {})

    @property
    def stopping(self) -> StoppingCriteria:
        """When the search for a schedule ends."""
        gap = DEFAULT_MIP_GAP if self.mip_gap is None else min(float(self.mip_gap), 1 / TIGHT)
        may_stall = self.mip_gap is None
        return StoppingCriteria(gap, may_stall, self.schedule_time_limit, self.schedule_effort)

    def as_json(self) -> str:
        """Return the options for a result's attributes. Data and code are only named or counted."""
        record = {f.name: getattr(self, f.name) for f in fields(self)}
        del record["assign"], record["progress"]
        record["reserves"] = [reserve.name for reserve in self.reserves]
        if self.committed_prices is not None:
            record["committed_prices"] = f"{len(self.committed_prices)} snapshots"
        if isinstance(self.ranges, list):
            record["ranges"] = f"{len(self.ranges)} prices"
        return json.dumps(record, default=_outline, skipkeys=True)

    def _check_values(self) -> None:
        for name, allowed in (
            ("method", ("exact", "primal")),
            ("ties", ("any", "even")),
            ("clearing", CLEARINGS),
            ("ramp_window", (1, 2, 3)),
            ("schedule", ("auto", "solve", "stored", None)),
            ("assign", (True, False)),
            ("progress", (True, False, None)),
            ("multi_investment_periods", (True, False, None)),
        ):
            value = getattr(self, name)
            if pd.api.types.is_list_like(value) or value not in allowed:
                raise refuse(name, value, allowed)
        for name in _AMOUNTS:
            value = getattr(self, name)
            if value is None and name not in ("tolerance", "schedule_effort"):
                continue
            if isinstance(value, bool) or not isinstance(value, Real) or not float(value) >= 0:
                raise PricingError(f"{name} must be a number that is not negative, not {value!r}.")
        for name in ("model_kwargs", "solver_options"):
            if not isinstance(getattr(self, name), Mapping | None):
                raise PricingError(f"{name} must be a dictionary.")
        if not isinstance(self.transmission_losses, Integral | Mapping | None):
            raise PricingError(
                "transmission_losses must be True, False, a number of segments or a dictionary, "
                f"as in n.optimize, not {self.transmission_losses!r}."
            )
        for name in _MODEL_KEYWORDS:
            value = getattr(self, name)
            if value is not None and (other := (self.model_kwargs or {}).get(name, value)) != value:
                raise PricingError(f"{name} is {value!r}, but {other!r} in model_kwargs. Give one.")
        if self.extra_functionality is not None and not callable(self.extra_functionality):
            raise PricingError("extra_functionality must be a function of (n, snapshots).")
        if (self.model_kwargs or {}).get("linearized_unit_commitment"):
            raise PricingError(
                "linearized_unit_commitment leaves no commitment to price. For the prices of the "
                "relaxation, use schemes=['relaxed']."
            )
        for rule in RULES.values():
            own = rule.own_option
            if own and getattr(self, own) is not None and rule.name not in self.schemes:
                raise PricingError(f"`{own}` only applies to the scheme '{rule.name}'; add it.")
        if self.committed_prices is not None and tuple(self.schemes) == ("lmp",):
            raise PricingError("committed_prices does not apply to 'lmp'; add another scheme.")

    def _check_clearing(self) -> None:
        if self.is_european and self.schedule is None:
            raise PricingError("clearing='european' chooses a schedule, so it cannot be None.")
        for rule in self.rules:
            if rule.clearing not in (None, self.clearing):
                raise PricingError(f"The scheme '{rule.name}' needs clearing='{rule.clearing}'.")
        if self.committed_prices is not None:
            self.check_commits()

    def check_commits(self) -> None:
        """Refuse committed prices for a scheme whose prices come with the schedule."""
        for rule in self.rules:
            if rule.clearing:
                raise PricingError(
                    f"The prices of '{rule.name}' are chosen with the schedule, so they cannot be "
                    "committed to earlier ones. Price that scheme in a call of its own."
                )

    def _check_uniqueness(self) -> None:
        if not self.needs_all_optima:
            return
        name = "ties" if self.ranges is None else "ranges"
        answering = [rule for rule in self.rules if name in rule.answers]
        if not answering:
            raise PricingError(f"`{name}` only applies to the schemes 'lmp' and 'chp'; add one.")
        if self.method != "exact" and any(rule.starts_from_hull for rule in answering):
            raise PricingError(
                f"`{name}` needs method='exact', which knows all optimal hull prices."
            )

    def _check_solver(self) -> None:
        if not isinstance(self.solver_name, str | None):
            raise PricingError(f"solver_name must be a string, not {self.solver_name!r}.")
        if self.solver.name == "highs":
            configured(self.solver.options)
        elif self.solver.name not in installed_solvers():
            installed = listing(installed_solvers())
            raise PricingError(
                f"The solver {self.solver_name!r} is not installed. Use {installed}."
            )


def _plain(name: str, value: Any) -> Any:
    """Give an option one form, however it was written, which every stage can read again."""
    value = value.item() if isinstance(value, np.generic) else rereadable(value)
    if name in _AMOUNTS and isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    return whole(value) if name in _COUNTS else value


def _as_label(value: Any) -> Any:
    """Turn a snapshot or a collection of names into a JSON value."""
    return list(value) if pd.api.types.is_list_like(value) else str(value)


def _outline(value: Any) -> Any:
    """Turn an option into a JSON value, or else into its name or that of its type."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return dict(value)
    if pd.api.types.is_list_like(value):
        return list(value)
    return getattr(value, "__name__", type(value).__name__)


def _schemes(given: Any, schedule: Any) -> tuple[str, ...]:
    """Return the schemes to price, each once. Without a schedule, "lmp" is dropped silently."""
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    for name in names:
        if name not in RULES:
            raise refuse("scheme", name, RULES)
    if not names:
        raise PricingError(f"`schemes` is empty. Choose from {listing(SCHEMES, 20)}.")
    if schedule is None:
        priced = [name for name in names if name != "lmp"] or names
        if needy := [name for name in priced if RULES[name].needs_schedule]:
            raise PricingError(f"{listing(needy)} cannot be priced with schedule=None.")
        names = priced
    return tuple(dict.fromkeys(names))


def _reserves(given: Any) -> tuple[Reserve, ...]:
    if given is None:
        return ()
    reserves = tuple(given) if pd.api.types.is_list_like(given) else (given,)
    if not all(isinstance(r, Reserve) and isinstance(r.name, str) for r in reserves):
        raise PricingError("`reserves` must be Reserve(name, requirement) objects, named by text.")
    names = pd.Index([reserve.name for reserve in reserves])
    if names.has_duplicates:
        raise PricingError(f"Two reserves are both called '{names[names.duplicated()][0]}'.")
    for reserve in reserves:
        check_settings(reserve)
    nesting(reserves)
    return reserves
