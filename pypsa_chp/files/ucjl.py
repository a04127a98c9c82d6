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
from pypsa_chp.files import ucjl_units
from pypsa_chp.files.record import Record
from pypsa_chp.files.thermal import Curve, add_thermal, set_series, split_series
from pypsa_chp.files.ucjl_format import Entry, File
from pypsa_chp.files.ucjl_units import Attributes
from pypsa_chp.grid.topology import islands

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
    n.meta[KEY] = {"reserves": _reserves(file, thermal), "outages": _outages(file)}
    file.refuse_unread()
    return n


def _add(
    n: pypsa.Network, component: str, entries: Mapping[str, Attributes], **common: Any
) -> None:
    if entries:
        static, series = split_series(entries)
        n.add(component, static.index, **common, **static)
        set_series(n, component, series)


def _add_participants(n: pypsa.Network, file: File, loads: Mapping[str, Array]) -> dict[str, Entry]:
    """Return the entries of the thermal units."""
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
    return {name: generators[name] for name in thermal}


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
    section = Record(file.top.value("Reserves", {}), f"{file.top.place}, Reserves")
    if any(key.endswith("(MW)") for key in section.content):
        file.sections["Reserves"] = {"": (entry := file.entry(section))}
        return _reserves_before_0_3(entry, thermal, former_penalty)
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
    for unit in thermal.values():
        unit.has("Provides flexible capacity?")
    providers = [name for name in thermal if may[name].any()]
    barred = {
        name: np.flatnonzero(may[name] == 0).tolist() for name in providers if not may[name].all()
    }
    amount = section.over_time("Spinning (MW)", 0.0)
    return [
        p | {"barred": barred} for p in _product(section, "spinning", amount, penalty, providers)
    ]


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
