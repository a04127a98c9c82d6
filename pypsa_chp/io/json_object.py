"""Read values from a JSON object, with checks of their type and range."""

from typing import Any

import numpy as np

from pypsa_chp.errors import PricingError
from pypsa_chp.io.disk import limits


class JsonObject:
    """A JSON object and its `place` in the file, with which each error message begins.

    The methods refuse a key that is missing, and a number below `least` or above `most`.
    """

    def __init__(self, content: Any, place: str) -> None:
        if not isinstance(content, dict):
            raise PricingError(f"{place} must be a JSON object, not {content!r:.40}.")
        self.content, self.place = content, place

    def error(self, problem: str) -> PricingError:
        return PricingError(f"{self.place}: {problem}.")

    def get(self, key: str) -> Any:
        if key not in self.content:
            raise self.error(f"{key!r} is missing")
        return self.content[key]

    def number(self, key: str, least: float = 0.0) -> float:
        return self.as_number(self.get(key), repr(key), least)

    def whole_number(self, key: str, most: int = limits.TIME_STEPS) -> int:
        value = self.get(key)
        number = float(value) if isinstance(value, bool) else self.number(key)
        if not number.is_integer() or number > most:
            raise self.error(f"{key!r} must be a whole number from 0 to {most:,}, not {value}")
        return int(number)

    def series(self, key: str, periods: int, least: float = 0.0) -> np.ndarray:
        """Return a list with one number for each time period, as an array."""
        values = self.get(key)
        if not isinstance(values, list) or len(values) != periods:
            raise self.error(f"{key!r} must be a list of {periods} numbers, one per time period")
        return np.array([self.as_number(v, f"{key}[{i}]", least) for i, v in enumerate(values)])

    def objects(self, key: str) -> list["JsonObject"]:
        """Return a list of one or more JSON objects, which are the steps of an offer."""
        values = self.get(key)
        if not isinstance(values, list) or not values:
            raise self.error(f"{key!r} must be a list with at least one entry")
        self.check_steps(key, values)
        return [JsonObject(value, f"{self.place}, {key}[{i}]") for i, value in enumerate(values)]

    def check_steps(self, key: str, steps: list[Any]) -> None:
        """Refuse a cost curve with too many points, or too many start-up categories."""
        what = f"entries in {key!r}"
        limits.check_count(self.place, len(steps), limits.OFFER_STEPS, what, "Merge some.")

    def named_objects(self, key: str, noun: str) -> dict[str, "JsonObject"]:
        """Return a section's objects by name; none if it is absent. Errors call each a `noun`."""
        section = self.content.get(key)
        entries = JsonObject({} if section is None else section, f"{self.place}: {key!r}").content
        if any(not name.strip() for name in entries):
            raise self.error(f"an entry in {key!r} has no name")
        return {
            name: JsonObject(entry, f"{self.place}, {noun} {name!r}")
            for name, entry in entries.items()
        }

    def as_number(self, value: Any, label: str, least: float) -> float:
        """Return a value as a finite float. Errors call it `label`."""
        # The comparison also turns away NaN, and integers too long for a float.
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
            raise self.error(f"{label} must be a finite number, not {value!r:.40}")
        if value < least:
            raise self.error(f"{label} must be at least {least:g}, not {value}")
        return float(value)
