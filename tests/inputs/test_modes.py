"""Classes of vehicle, by their names."""

import pytest

from ticodm.inputs.modes import vehicle_kind

NAMES = {
    "car": ["auto", "SOV", "hov2", "HOV3+", "cars_and_taxis", "Passenger cars", "Car driver"],
    "lgv": ["van", "lgvs", "LGV", "Light goods vehicles", "light_truck", "LCV"],
    "hgv": [
        *("truck", "Lorries", "heavy", "OGV1", "hgvs_2_rigid_axle", "all_HGVs", "MediumTruck"),
        *("hgvs_3_or_4_articulated_axle", "Heavy goods vehicles", "5-axle trucks", "HGVs"),
    ],
    "bus": ["buses_and_coaches", "Bus, minibus or coach", "PSV"],
    "motorcycle": ["two_wheeled_motor_vehicles", "Motor cycles", "Motorcycle, scooter or moped"],
    "bicycle": ["pedal_cycles", "bike", "Bicycles"],
    None: [
        *("Car, truck, or van", "Driving a car or van", "all_motor_vehicles", "total", "", "3"),
        *("no car", "2 cars", "car passenger", "truck drivers", "heavy rail", "light", "walk"),
    ],
}


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for kind, names in NAMES.items() for name in names]
)
def test_a_name_gives_its_one_kind_of_vehicle_or_none(name, kind):
    assert vehicle_kind(name) == kind
