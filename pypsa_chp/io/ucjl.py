"""Instances of UnitCommitment.jl as PyPSA networks, with their reserves and outages in `meta`."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_chp.arrays import Array
from pypsa_chp.errors import listing, warn
from pypsa_chp.grid.topology import islands
from pypsa_chp.io import ucjl_units
from pypsa_chp.io.components import Curve, add_thermal, set_series, split_series
from pypsa_chp.io.json_object import JsonObject
from pypsa_chp.io.ucjl_format import Entry, File
from pypsa_chp.io.ucjl_units import Attributes
from pypsa_chp.network.data.file_marks import mark_meta, mark_tables
from pypsa_chp.network.model.file_rules import has_file_rules

KEY = "ucjl"  # of `n.meta`
CARRIERS = ("AC", "thermal", "profiled", "storage", "price-sensitive load", "curtailment")


def read_instance(path: Path, content: Any) -> pypsa.Network:
    file = File(path, content)
    n = pypsa.Network(name=path.name.removesuffix(".gz").removesuffix(".json"))
    n.set_snapshots(range(file.periods))
    n.snapshot_weightings = pd.DataFrame(file.hours, n.snapshots, n.snapshot_weightings.columns)
    n.add("Carrier", CARRIERS)
    buses = file.sections["Buses"]
    places = {
        name: {"x": bus.scalar("Longitude", 0.0, -360), "y": bus.scalar("Latitude", 0.0, -90)}
        for name, bus in buses.items()
    }
    _add(n, "Bus", places, carrier="AC")
    loads = {name: bus.over_time("Load (MW)", least=-math.inf) for name, bus in buses.items()}
    _add(n, "Load", {name: {"bus": name, "p_set": mw} for name, mw in loads.items() if mw.any()})
    thermal = _add_participants(n, file, loads)
    _add_lines(n, file)
    entries = {name: file.sections["Generators"][name] for name in thermal}
    reserves = _reserves(file, entries)
    n.meta[KEY] = {"reserves": reserves, "outages": _outages(file)}
    file.refuse_unread()
    mark_tables(n)
    if any(n.meta[KEY].values()) or has_file_rules(n):
        mark_meta(n, KEY)
    _warn_of_repairs(entries)
    _warn_of_ramps_down(thermal, reserves)
    return n


def _warn_of_repairs(thermal: Mapping[str, Entry]) -> None:
    repaired: dict[str, list[str]] = {}
    for name, unit in thermal.items():
        for repair in unit.repairs:
            repaired.setdefault(repair, []).append(name)
    for repair, names in repaired.items():
        warn(f"As in UnitCommitment.jl, {repair}, for {listing(names, 3)}.")


def _warn_of_ramps_down(thermal: Mapping[str, Attributes], reserves: list[dict[str, Any]]) -> None:
    """Name the units in which the market lacks a row of the package's default formulation.

    That row ties a unit's reserve to its next output, as the ramp up ties it to its last. The
    thermal oracle remembers one output, so it cannot hold both.
    """
    providers = dict.fromkeys(name for product in reserves for name in product["providers"])
    if names := [name for name in providers if ucjl_units.can_exceed_ramp_down(thermal[name])]:
        warn(
            "UnitCommitment.jl counts reserve against the next ramp down. Here it counts only "
            "before a stop, so reserve may cost less than in that package, for "
            f"{listing(names, 3)}."
        )


def _add(
    n: pypsa.Network, component: str, entries: Mapping[str, Attributes], **common: Any
) -> None:
    if entries:
        static, series = split_series(entries)
        n.add(component, static.index, **common, **static)
        set_series(n, component, series)


def _add_participants(
    n: pypsa.Network, file: File, loads: Mapping[str, Array]
) -> dict[str, Attributes]:
    """Return the attributes of the thermal units."""
    generators, thermal, others = file.sections["Generators"], {}, {}
    curves: dict[str, Curve] = {}
    for name, unit in generators.items():
        place = {"bus": unit.bus(loads)}
        if unit.kind("thermal", ("thermal", "profiled")) == "profiled":
            others[name] = place | {"carrier": "profiled"} | ucjl_units.profiled(unit)
        else:
            attributes, curve = ucjl_units.thermal(unit)
            thermal[name] = place | attributes
            curves |= {} if curve is None else {name: curve}

    def add_other(name: str, bus: str, carrier: str, attributes: Attributes) -> None:
        while name in thermal or name in others:
            name += f" ({carrier})"
        others[name] = {"bus": bus, "carrier": carrier} | attributes

    for name, load in file.sections["Price-sensitive loads"].items():
        add_other(name, load.bus(loads), "price-sensitive load", ucjl_units.flexible_load(load))
    penalty = file.parameters.over_time("Power balance penalty ($/MW)", 1000.0) / file.hours
    for bus, mw in loads.items():
        if (mw > 0).any():
            limits = ucjl_units.between(np.zeros(len(mw)), np.maximum(mw, 0.0), penalty)
            add_other(f"curtailment {bus}", bus, "curtailment", limits)
    add_thermal(n, thermal, curves)
    _add(n, "Generator", others)
    stores = file.sections["Storage units"].items()
    stored = {name: {"bus": unit.bus(loads)} | ucjl_units.storage(unit) for name, unit in stores}
    _add(n, "StorageUnit", stored, carrier="storage")
    return thermal


def _add_lines(n: pypsa.Network, file: File) -> None:
    buses = file.sections["Buses"]
    lines = {name: _line(line, buses) for name, line in file.sections["Transmission lines"].items()}
    first, *others = names = pd.Index(buses)
    if not lines:  # the file's one balance then holds for all its buses together
        lines = {
            f"{first} to {b}": {"bus0": first, "bus1": b, "x": 1.0, "s_nom": math.inf}
            for b in others
        }
    ends = names.get_indexer([line[port] for line in lines.values() for port in ("bus0", "bus1")])
    if len(apart := names[islands(len(names), ends.reshape(-1, 2)) > 0]):
        raise file.top.error(
            f"no lines lead from bus {first!r} to {apart[0]!r}, so the flows are not defined"
        )
    _add(n, "Line", lines, carrier="AC")


def _line(line: Entry, buses: Collection[str]) -> Attributes:
    susceptance = line.scalar("Susceptance (S)", least=-math.inf)
    if not susceptance:
        raise line.error("'Susceptance (S)' is 0. Remove a line that carries nothing")
    normal, emergency = (
        line.over_time(f"{a} flow limit (MW)", math.inf) for a in ("Normal", "Emergency")
    )
    penalty = line.over_time("Flow limit penalty ($/MW)", 5000.0) / line.hours
    size, is_limited = float(normal.max()), np.isfinite([normal, emergency]).any()
    return {
        "bus0": line.bus(buses, "Source bus"),
        "bus1": line.bus(buses, "Target bus"),
        "x": 1 / susceptance,
        "s_nom": size,
        "s_max_pu": normal / size if 0 < size < math.inf else 1.0,
        "s_emergency": emergency if is_limited else np.nan,
        "overload_cost": penalty if is_limited else np.nan,
    }


def _outages(file: File) -> list[str]:
    lost, known = [], file.sections["Transmission lines"]
    for contingency in file.sections["Contingencies"].values():
        for key in ("Affected generators", "Affected units"):
            if contingency.listed(key, []):
                raise contingency.error(f"{key!r} cannot be priced: only the outage of a line can")
        lines = contingency.listed("Affected lines", [])
        if len(lines) > 1:
            raise contingency.error(
                "the outage of several 'Affected lines' at once cannot be priced"
            )
        lost += [contingency.member(line, "Affected lines", known) for line in lines]
    return list(dict.fromkeys(lost))


def _reserves(file: File, thermal: Mapping[str, Entry]) -> list[dict[str, Any]]:
    """Describe each product by plain lists, which `n.meta` can hold."""
    former_penalty = file.parameters.over_time("Reserve shortfall penalty ($/MW)", -1.0, -math.inf)
    file.parameters.has("Flexiramp penalty ($/MW)")  # of a product that is refused
    for unit in thermal.values():
        unit.has("Provides flexible capacity?")  # likewise
    section = JsonObject(file.top.value("Reserves", {}), f"{file.top.place}, Reserves")
    if any(key.endswith("(MW)") for key in section.content):
        file.sections["Reserves"] = {"": (entry := file.entry(section))}
        described = _reserves_before_0_3(entry, thermal, former_penalty)
        if described and file.parameters.has("Version"):
            _warn_of_migration(thermal, former_penalty)
        return described
    products = file.read_section("Reserves", "reserve")
    providers: dict[str, list[str]] = {name: [] for name in products}
    for name, unit in thermal.items():
        unit.has("Provides spinning reserves?")  # eligibility has replaced it
        for product in unit.listed("Reserve eligibility", []):
            providers[unit.member(product, "Reserve eligibility", products)].append(name)
    described = []
    for name, product in products.items():
        product.kind(None, ("spinning",))
        penalty = product.over_time("Shortfall penalty ($/MW)", -1.0, -math.inf)
        described += _product(
            product, name, product.over_time("Amount (MW)"), penalty, providers[name]
        )
    return described


def _reserves_before_0_3(
    section: Entry, thermal: Mapping[str, Entry], penalty: Array
) -> list[dict[str, Any]]:
    for key in ("Up-flexiramp (MW)", "Down-flexiramp (MW)"):
        if section.over_time(key, 0.0).any():
            raise section.error(f"{key!r} is not supported, only spinning reserve")
    may = {name: unit.flags("Provides spinning reserves?", 1) for name, unit in thermal.items()}
    providers = [name for name in thermal if may[name].any()]
    barred = {
        name: np.flatnonzero(may[name] == 0).tolist() for name in providers if not may[name].all()
    }
    amount = section.over_time("Spinning (MW)", 0.0)
    return [
        p | {"barred": barred} for p in _product(section, "spinning", amount, penalty, providers)
    ]


def _warn_of_migration(thermal: Mapping[str, Entry], penalty: Array) -> None:
    """Say where the package's versions disagree. Later ones open only files with a 'Version'."""
    flags = (unit.content.get("Provides spinning reserves?") for unit in thermal.values())
    if (penalty >= 0).any() or not all(isinstance(flag, bool) for flag in flags):
        warn(
            "'Spinning (MW)' is read as in UnitCommitment.jl 0.2. Later versions ignore 'Reserve "
            "shortfall penalty ($/MW)', and take reserve only from units whose 'Provides spinning "
            "reserves?' is the single value true."
        )


def _product(
    entry: Entry, name: str, amount: Array, penalty: Array, providers: list[str]
) -> list[dict[str, Any]]:
    if not amount.any():
        return []
    if not providers and (penalty < 0).all():
        raise entry.error(
            "no generator is eligible for this reserve, and it has no shortfall penalty"
        )
    cost = [None if price < 0 else price / entry.hours for price in penalty.tolist()]
    return [
        {
            "name": name,
            "requirement": amount.tolist(),
            "providers": providers,
            "shortage_cost": cost,
        }
    ]
