"""Instances of UnitCommitment.jl as PyPSA networks, with their reserves and outages in `meta`."""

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
from pypsa_chp.io.components import Attributes, add_components, add_thermal_units, store_market
from pypsa_chp.io.ucjl_format import UcjlFile, UcjlObject
from pypsa_chp.io.ucjl_reserves import reserve_products

KEY = "ucjl"  # of `n.meta`
CARRIERS = ("AC", "thermal", "profiled", "storage", "price-sensitive load", "curtailment")


def is_instance(content: Any) -> bool:
    """Tell whether parsed JSON is of UnitCommitment.jl."""
    return isinstance(content, dict) and bool({"Parameters", "Buses"} & content.keys())


def stored_market(n: pypsa.Network) -> dict[str, Any]:
    """Return the reserve products and the line outages in `n.meta`."""
    return n.meta.get(KEY, {})


def read_instance(path: Path, content: Any) -> pypsa.Network:
    """Convert a file's parsed JSON. The length of a time step becomes the snapshot weighting."""
    file = UcjlFile(path, content)
    n = pypsa.Network(name=path.name.removesuffix(".gz").removesuffix(".json"))
    n.set_snapshots(range(file.periods))
    n.snapshot_weightings = pd.DataFrame(file.hours, n.snapshots, n.snapshot_weightings.columns)
    n.add("Carrier", CARRIERS)
    buses = file.sections["Buses"]
    places = {
        name: {"x": bus.scalar("Longitude", 0.0, -360), "y": bus.scalar("Latitude", 0.0, -90)}
        for name, bus in buses.items()
    }
    add_components(n, "Bus", places, carrier="AC")
    loads = {name: bus.over_time("Load (MW)", least=-math.inf) for name, bus in buses.items()}
    nonzero = {name: {"bus": name, "p_set": mw} for name, mw in loads.items() if mw.any()}
    add_components(n, "Load", nonzero)
    thermal = _add_participants(n, file, loads)
    _add_lines(n, file)
    entries = {name: file.sections["Generators"][name] for name in thermal}
    reserves, outages = reserve_products(file, entries), _outages(file)
    file.refuse_unread()
    store_market(n, KEY, {"reserves": reserves, "outages": outages})
    _warn_of_repairs(entries)
    _warn_of_ramps_down(thermal, reserves)
    return n


def _warn_of_repairs(thermal: Mapping[str, UcjlObject]) -> None:
    """Warn once for each kind of correction to the units' data, and name the units."""
    repaired: dict[str, list[str]] = {}
    for name, unit in thermal.items():
        for repair in unit.repairs:
            repaired.setdefault(repair, []).append(name)
    for repair, names in repaired.items():
        warn(f"As in UnitCommitment.jl, {repair}, for {listing(names, 3)}.")


def _warn_of_ramps_down(thermal: Mapping[str, Attributes], reserves: list[dict[str, Any]]) -> None:
    """Name the reserve providers for which a constraint that is left out could bind.

    UnitCommitment.jl's default formulation has `p[t] + reserve[t] - p[t+1] <= ramp_down`. With the
    ramp up, that links a unit's reserve to the outputs both before and after it. The thermal
    oracle's state is a single output, so it cannot represent both.
    """
    providers = dict.fromkeys(name for product in reserves for name in product["providers"])
    if names := [name for name in providers if ucjl_units.can_exceed_ramp_down(thermal[name])]:
        warn(
            "UnitCommitment.jl counts reserve against the next ramp down. Here it counts only "
            "before a stop, so reserve may cost less than in that package, for "
            f"{listing(names, 3)}."
        )


def _add_participants(
    n: pypsa.Network, file: UcjlFile, loads: Mapping[str, Array]
) -> dict[str, Attributes]:
    """Add generators, price-sensitive loads, load curtailment and storage units.

    `loads` has each bus's MW by time step. Return the attributes of the thermal units.
    """
    thermal, curves, others = {}, {}, {}
    for name, unit in file.sections["Generators"].items():
        place = {"bus": unit.bus(loads)}
        if unit.kind("thermal", ("thermal", "profiled")) == "profiled":
            others[name] = place | {"carrier": "profiled"} | ucjl_units.profiled(unit)
        else:
            attributes, curve = ucjl_units.thermal(unit)
            thermal[name] = place | attributes
            if curve is not None:
                curves[name] = curve

    def add_other(name: str, bus: str, carrier: str, attributes: Attributes) -> None:
        while name in thermal or name in others:
            name += f" ({carrier})"
        others[name] = {"bus": bus, "carrier": carrier} | attributes

    for name, load in file.sections["Price-sensitive loads"].items():
        add_other(name, load.bus(loads), "price-sensitive load", ucjl_units.flexible_load(load))
    penalty = file.parameters.over_time("Power balance penalty ($/MW)", 1000.0) / file.hours
    for bus, mw in loads.items():
        if (mw > 0).any():
            limits = ucjl_units.without_commitment(np.zeros_like(mw), np.maximum(mw, 0.0), penalty)
            add_other(f"curtailment {bus}", bus, "curtailment", limits)
    add_thermal_units(n, thermal, curves)
    add_components(n, "Generator", others)
    stores = file.sections["Storage units"].items()
    stored = {name: {"bus": unit.bus(loads)} | ucjl_units.storage(unit) for name, unit in stores}
    add_components(n, "StorageUnit", stored, carrier="storage")
    return thermal


def _add_lines(n: pypsa.Network, file: UcjlFile) -> None:
    """Add the lines, and refuse a grid with islands. No lines at all means a copper plate."""
    buses = file.sections["Buses"]
    lines = {name: _line(line, buses) for name, line in file.sections["Transmission lines"].items()}
    first, *others = names = pd.Index(buses)
    if not lines:
        for bus in others:
            lines[f"{first} to {bus}"] = {"bus0": first, "bus1": bus, "x": 1.0, "s_nom": math.inf}
    ends = names.get_indexer([line[port] for line in lines.values() for port in ("bus0", "bus1")])
    if len(apart := names[islands(len(names), ends.reshape(-1, 2)) > 0]):
        raise file.top.error(
            f"no lines lead from bus {first!r} to {apart[0]!r}, so the flows are not defined"
        )
    add_components(n, "Line", lines, carrier="AC")


def _line(line: UcjlObject, buses: Collection[str]) -> Attributes:
    susceptance = line.scalar("Susceptance (S)", least=-math.inf)
    if not susceptance:
        raise line.error("'Susceptance (S)' is 0. Remove a line that carries nothing")
    normal = line.over_time("Normal flow limit (MW)", math.inf)
    emergency = line.over_time("Emergency flow limit (MW)", math.inf)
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


def _outages(file: UcjlFile) -> list[str]:
    """Return the lines that the contingencies take out, each once."""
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
        lost += [contingency.as_name(line, "Affected lines", known) for line in lines]
    return list(dict.fromkeys(lost))
