"""The classes of vehicle of a run with periods, as MATSim's vehicle types."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ticodm.exports.layers import exported_segments, layer_words
from ticodm.files.writing import write_text
from ticodm.posterior.posterior import StoredRun
from ticodm.support.vehicles import GOODS, vehicle_kind

_SCHEMAS = "http://www.matsim.org/files/dtd"


class VehicleType(NamedTuple):
    """A class of vehicle that is not MATSim's usual car."""

    id: str
    pcu: float  # its road space, in cars


def vehicle_types(run: StoredRun) -> dict[str, VehicleType]:
    """By segment: goods vehicles, assigned buses, and any other class with its own road space.

    A run without periods has none, so its plans need no file of vehicles.
    """
    problem = run.problem
    if not problem.space.periods:
        return {}
    traffic = problem.traffic
    words = layer_words(run).segments
    types = {}
    for name in exported_segments(run):
        segment = problem.space.segments.index(name)
        pcu = 1.0 if traffic is None or traffic.pcu is None else float(traffic.pcu[segment])
        is_assigned = traffic and traffic.is_assigned and segment in problem.vehicle_classes
        kind = vehicle_kind(name)
        if kind in GOODS or pcu != 1 or (kind == "bus" and is_assigned):
            types[name] = VehicleType(words[name], pcu)
    return types


def write_vehicle_types(types: Iterable[tuple[VehicleType, str]], path: Path) -> None:
    """Write each type, with the mode of its legs, in MATSim's `vehicleDefinitions_v2.0` format."""
    elements = "".join(
        f'<vehicleType id="{vehicle.id}"><passengerCarEquivalents pce="{vehicle.pcu:g}"/>'
        f'<networkMode networkMode="{leg}"/></vehicleType>\n'
        for vehicle, leg in types
    )
    write_text(
        path,
        '<?xml version="1.0" encoding="utf-8"?>\n<!-- ticodm vehicles -->\n'
        f'<vehicleDefinitions xmlns="{_SCHEMAS}" '
        'xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" '
        f'xsi:schemaLocation="{_SCHEMAS} {_SCHEMAS}/vehicleDefinitions_v2.0.xsd">\n'
        f"{elements}</vehicleDefinitions>\n",
    )
