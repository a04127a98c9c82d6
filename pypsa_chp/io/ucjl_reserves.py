"""The reserves of a UnitCommitment.jl file, as plain lists and dicts that `n.meta` can hold.

From version 0.3 on, a file has named products, and each unit lists those that it is eligible for.
Before, it has one requirement, "Spinning (MW)", and every unit provides it unless it opts out.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pypsa_chp.arrays import Array
from pypsa_chp.errors import warn
from pypsa_chp.io.json_object import JsonObject
from pypsa_chp.io.ucjl_format import UcjlFile, UcjlObject

_NO_SHORTFALL = -1.0  # the default penalty; any negative one makes the requirement hard
_PROVIDES = "Provides spinning reserves?"


def reserve_products(file: UcjlFile, thermal: Mapping[str, UcjlObject]) -> list[dict[str, Any]]:
    """Return the products that have a requirement, each with the keys that `io.market` reads."""
    old_penalty = _penalty(file.parameters, "Reserve shortfall penalty ($/MW)")
    # Flexiramp itself is refused below, and eligibility supersedes `_PROVIDES`.
    file.parameters.ignore("Flexiramp penalty ($/MW)")
    for unit in thermal.values():
        unit.ignore("Provides flexible capacity?", _PROVIDES)
    section = JsonObject(file.top.value("Reserves", {}), f"{file.top.place}, Reserves")
    if any(key.endswith("(MW)") for key in section.content):
        entry = UcjlObject(section, file.periods, file.hours)
        file.sections["Reserves"] = {"": entry}
        products = _before_version_0_3(entry, thermal, old_penalty)
        if products and file.parameters.has("Version"):
            _warn_of_later_versions(thermal, old_penalty)
        return products
    entries = file.read_section("Reserves", "reserve")
    providers: dict[str, list[str]] = {name: [] for name in entries}
    for name, unit in thermal.items():
        for product in unit.listed("Reserve eligibility", []):
            providers[unit.as_name(product, "Reserve eligibility", entries)].append(name)
    products = []
    for name, entry in entries.items():
        entry.kind(None, ("spinning",))
        penalty = _penalty(entry, "Shortfall penalty ($/MW)")
        if (amount := entry.over_time("Amount (MW)")).any():
            products.append(_product(entry, name, amount, penalty, providers[name]))
    return products


def _penalty(entry: UcjlObject, key: str) -> Array:
    return entry.over_time(key, _NO_SHORTFALL, -math.inf)


def _before_version_0_3(
    section: UcjlObject, thermal: Mapping[str, UcjlObject], penalty: Array
) -> list[dict[str, Any]]:
    """Return the one product "spinning" in a list, which is empty without a requirement."""
    for key in ("Up-flexiramp (MW)", "Down-flexiramp (MW)"):
        if section.over_time(key, 0.0).any():
            raise section.error(f"{key!r} is not supported, only spinning reserve")
    provides = {name: unit.flags(_PROVIDES, 1) for name, unit in thermal.items()}
    providers = [name for name in thermal if provides[name].any()]
    if not (amount := section.over_time("Spinning (MW)", 0.0)).any():
        return []
    in_some_steps = [name for name in providers if not provides[name].all()]
    barred = {name: np.flatnonzero(provides[name] == 0).tolist() for name in in_some_steps}
    return [_product(section, "spinning", amount, penalty, providers) | {"barred": barred}]


def _warn_of_later_versions(thermal: Mapping[str, UcjlObject], penalty: Array) -> None:
    """Warn if UnitCommitment.jl 0.3 and later would read "Spinning (MW)" otherwise than 0.2.

    Those versions open only a file that has a "Version".
    """
    flags = (unit.content.get(_PROVIDES) for unit in thermal.values())
    if (penalty >= 0).any() or not all(isinstance(flag, bool) for flag in flags):
        warn(
            "'Spinning (MW)' is read as in UnitCommitment.jl 0.2. Later versions ignore 'Reserve "
            "shortfall penalty ($/MW)', and take reserve only from units whose 'Provides spinning "
            "reserves?' is the single value true."
        )


def _product(
    entry: UcjlObject, name: str, amount: Array, penalty: Array, providers: list[str]
) -> dict[str, Any]:
    """Describe one product. `amount` is in MW and `penalty` per MW and step, both by time step."""
    if not providers and (penalty < 0).all():
        raise entry.error(
            "no generator is eligible for this reserve, and it has no shortfall penalty"
        )
    cost = [None if price < 0 else price / entry.hours for price in penalty.tolist()]
    required = amount.tolist()
    return {"name": name, "requirement": required, "providers": providers, "shortage_cost": cost}
