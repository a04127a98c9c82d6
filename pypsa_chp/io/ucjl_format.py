"""The JSON format of UnitCommitment.jl, versions 0.2 to 0.4: its keys, defaults and time steps."""

import difflib
import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import limits
from pypsa_chp.io.json_object import JsonObject

VERSIONS = re.compile(r"v?0\.[234](\.\d+)?")
# The sections that hold objects by name, and what an error message calls one of those.
OUTPUTS, COSTS = "Production cost curve (MW)", "Production cost curve ($)"
SECTIONS = {
    "Buses": "bus",
    "Generators": "generator",
    "Storage units": "storage unit",
    "Price-sensitive loads": "price-sensitive load",
    "Transmission lines": "line",
    "Contingencies": "contingency",
}
# Keys of remarks, which are skipped whatever their value, since they do not affect the market.
_REMARKS = re.compile(
    r"(source|licen[cs]e|copyright|author|citation|reference|name|description|comment|note)s?"
    r"|metadata|scenario name|reactance \(ohms\)",
    re.IGNORECASE,
)
_HORIZONS = {"Time horizon (h)": 60, "Time (h)": 60, "Time horizon (min)": 1}  # in minutes


class UcjlObject(JsonObject):
    """A JSON object of the file. It records which keys are read, so that the rest can be refused.

    As in UnitCommitment.jl, null stands for the default. With a `default` of None, a key is
    required. `periods` is the number of time steps, and `hours` the length of each.
    """

    def __init__(self, record: JsonObject, periods: int = 1, hours: float = 1.0) -> None:
        given = {key: value for key, value in record.content.items() if value is not None}
        super().__init__(given, record.place)
        self.periods, self.hours = periods, hours
        self._read_keys: set[str] = set()
        self.repairs: list[str] = []  # the corrections made to its data, in a warning's words

    def value(self, key: str, default: Any = None) -> Any:
        """Return a value of any type, unchecked."""
        return self.get(key) if self.has(key) or default is None else default

    def has(self, key: str) -> bool:
        """Tell whether a key is given, and count it as read."""
        self._read_keys.add(key)
        return key in self.content

    def ignore(self, *keys: str) -> None:
        """Accept keys whose values do not matter."""
        self._read_keys.update(keys)

    def refuse_unread(self) -> None:
        """Refuse any key that has not been read, unless it is a remark.

        UnitCommitment.jl skips such keys, but a number that is skipped may be a mistyped limit, or
        a feature of another version. Text is a remark unless its key resembles a known one.
        """
        for key, value in self.content.items():
            if key in self._read_keys or value in ({}, []) or _REMARKS.fullmatch(key):
                continue
            close = difflib.get_close_matches(key, sorted(self._read_keys), 1, 0.8)
            if close or not isinstance(value, str):
                hint = f"Did you mean {close[0]!r}?" if close else "Remove it to price the rest."
                raise PricingError(f"{self.place}: {key!r} is not supported. {hint}")

    def scalar(self, key: str, default: float | None = None, least: float = 0.0) -> float:
        """Return one number. The default need not be finite."""
        return self.number(key, least) if self.has(key) or default is None else default

    def over_time(self, key: str, default: float | None = None, least: float = 0.0) -> Array:
        """Return a number, or a list of numbers, as an array over the time steps."""
        if self.has(key) or default is None:
            return self.as_series(self.get(key), key, least)
        return np.full(self.periods, default)

    def as_series(self, given: Any, label: str, least: float) -> Array:
        """Return a number, or a list with one for each time step, as an array over the steps."""
        if not isinstance(given, list):
            return np.full(self.periods, self.as_number(given, repr(label), least))
        return JsonObject({label: given}, self.place).series(label, self.periods, least)

    def flags(self, key: str, default: float) -> Array:
        """Read true or false, for all time steps or for each, as 1 or 0. Null is the default."""
        given = self.get(key) if self.has(key) else None
        values = given if isinstance(given, list) else [given] * self.periods
        if len(values) != self.periods or not all(isinstance(v, bool | None) for v in values):
            raise self.error(f"{key!r} must be true or false, or a list of {self.periods} of those")
        return np.array([default if value is None else value for value in values], dtype=float)

    def listed(self, key: str, default: list[Any] | None = None) -> list[Any]:
        if not isinstance(values := self.value(key, default), list):
            raise self.error(f"{key!r} must be a list, not {values!r:.40}")
        return values

    def offer_steps(self, key: str, default: list[Any] | None = None) -> list[Any]:
        """Return a list over the points of a cost curve, or over start-up categories."""
        self.check_steps(key, steps := self.listed(key, default))
        return steps

    def duration(self, key: str, default: float | None = None, least: float = 0.0) -> int:
        """Return a time, which the file gives in hours, as a number of time steps."""
        return self.as_steps(self.value(key, default), key, least)

    def as_steps(self, given: Any, label: str, least: float = 0.0) -> int:
        """Turn hours into a whole number of time steps."""
        count = self.as_number(given, repr(label), least) / self.hours
        if abs(count) > limits.TIME_STEPS or not math.isclose(count, round(count), abs_tol=1e-6):
            raise self.error(
                f"{label!r} must be whole time steps, at most {limits.TIME_STEPS:,}, not {given} h"
            )
        return round(count)

    def as_name(self, given: Any, label: str, known: Collection[str]) -> str:
        """Return a reference to another object of the file, which must be among the `known`."""
        if not isinstance(given, str) or given not in known:
            raise self.error(f"{label!r} names {given!r:.40}, which the file does not define")
        return given

    def bus(self, buses: Collection[str], key: str = "Bus") -> str:
        return self.as_name(self.value(key), key, buses)

    def kind(self, default: str | None, allowed: Collection[str]) -> str:
        """Return the object's "Type" in lower case."""
        if (kind := str(self.value("Type", default)).lower()) not in allowed:
            raise self.error(f"the type {kind!r} is not supported, only {' and '.join(allowed)}")
        return kind


class UcjlFile:
    """The content of one file. `top` is its outer object, and `sections` has the rest by name."""

    def __init__(self, path: Path, content: Any) -> None:
        self.top = UcjlObject(JsonObject(content, str(path)))
        record = JsonObject(self.top.value("Parameters"), f"{path}, Parameters")
        self.parameters = UcjlObject(record)
        self.periods, self.hours = _time_steps(self.parameters)
        self.parameters.periods = self.periods
        self.sections: dict[str, dict[str, UcjlObject]] = {}
        count = sum(len(part) for key in SECTIONS if isinstance(part := content.get(key), dict))
        limits.check_extent(path, count, self.periods, is_json=True)
        for key, noun in SECTIONS.items():
            self.read_section(key, noun)
        curves = (unit.content.get(OUTPUTS) for unit in self.sections["Generators"].values())
        count += sum(len(points) for points in curves if isinstance(points, list))
        limits.check_extent(path, count, self.periods, is_json=True)
        if not self.sections["Buses"]:
            raise self.top.error("'Buses' is missing or empty")

    def read_section(self, key: str, noun: str) -> dict[str, UcjlObject]:
        """Add a section, which may be absent, to `sections`, and return it."""
        records = self.top.named_objects(key, noun) if self.top.has(key) else {}
        section = {name: UcjlObject(a, self.periods, self.hours) for name, a in records.items()}
        self.sections[key] = section
        return section

    def refuse_unread(self) -> None:
        parts = (entry for section in self.sections.values() for entry in section.values())
        for entry in (self.top, self.parameters, *parts):
            entry.refuse_unread()


def _time_steps(parameters: UcjlObject) -> tuple[int, float]:
    """Return the number of time steps, and the hours of each."""
    if not VERSIONS.fullmatch(version := str(parameters.value("Version", "0.2"))):
        raise parameters.error(f"'Version' is {version!r:.40}, and only 0.2 to 0.4 can be read")
    parameters.scalar("Scenario weight", 1.0)  # a file is one scenario, and is priced alone
    step = parameters.scalar("Time step (min)", 60, least=1)
    if step % 1 or 60 % step:
        raise parameters.error(f"'Time step (min)' must be a divisor of 60, not {step:g}")
    given = [key for key in _HORIZONS if parameters.has(key)]
    if len(given) != 1:
        raise parameters.error("give one of 'Time horizon (h)' and 'Time horizon (min)'")
    periods = parameters.scalar(given[0]) * _HORIZONS[given[0]] / step
    if periods % 1 or not 1 <= periods <= limits.TIME_STEPS:
        raise parameters.error(
            f"{given[0]!r} must be a whole number of time steps, from 1 to {limits.TIME_STEPS:,}"
        )
    return int(periods), step / 60
