"""Checked values from a JSON object."""

from typing import Any

import numpy as np

from pypsa_chp.errors import PricingError

# Over a century of hours. PyPSA does work for each period of a minimum time.
LONGEST_TIME = 10**6


class JsonObject:
    """A JSON object whose errors say where in the file it is."""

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
        return self.checked(self.get(key), repr(key), least)

    def whole(self, key: str, most: int = LONGEST_TIME) -> int:
        value = self.get(key)
        number = float(value) if isinstance(value, bool) else self.number(key)
        if not number.is_integer() or number > most:
            raise self.error(f"{key!r} must be a whole number from 0 to {most:,}, not {value}")
        return int(number)

    def series(self, key: str, periods: int, least: float = 0.0) -> np.ndarray:
        values = self.get(key)
        if not isinstance(values, list) or len(values) != periods:
            raise self.error(f"{key!r} must be a list of {periods} numbers, one per time period")
        return np.array([self.checked(v, f"{key}[{i}]", least) for i, v in enumerate(values)])

    def records(self, key: str) -> list["JsonObject"]:
        values = self.get(key)
        if not isinstance(values, list) or not values:
            raise self.error(f"{key!r} must be a list with at least one entry")
        return [JsonObject(value, f"{self.place}, {key}[{i}]") for i, value in enumerate(values)]

    def named(self, key: str, noun: str) -> dict[str, "JsonObject"]:
        """Return the entries of a section, which may be absent."""
        section = self.content.get(key)
        entries = JsonObject({} if section is None else section, f"{self.place}: {key!r}").content
        if any(not name.strip() for name in entries):
            raise self.error(f"an entry in {key!r} has no name")
        return {
            name: JsonObject(entry, f"{self.place}, {noun} {name!r}")
            for name, entry in entries.items()
        }

    def checked(self, value: Any, label: str, least: float) -> float:
        # The comparison also turns away NaN, and integers too long for a float.
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e300:
            raise self.error(f"{label} must be a finite number, not {value!r:.40}")
        if value < least:
            raise self.error(f"{label} must be at least {least:g}, not {value}")
        return float(value)
