"""What MATSim asks of a `population_v6` file, and the persons that one holds."""

import gzip
import math
import os
import re
import subprocess
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

# For each element that we write: its children in order, and its required and optional attributes.
RULES = {
    "population": ("(attributes )?(person )*", set(), set()),
    "person": ("(attributes )?plan ", {"id"}, set()),
    "attributes": ("(attribute )*", set(), set()),
    "attribute": ("", {"name", "class"}, set()),
    "plan": ("activity (leg activity )*", {"selected"}, set()),
    "activity": ("", {"type", "x", "y"}, {"end_time"}),
    "leg": ("", {"mode"}, set()),
}
ROUTED = {"car", "pt", "walk", "bike", "ride"}  # by its default config


def valid_population(path):
    """The file's root. If TICODM_MATSIM_DTD names a copy of MATSim's DTD, xmllint checks it too."""
    text = Path(path).read_bytes()
    text = gzip.decompress(text) if str(path).endswith(".gz") else text
    # MATSim chooses its reader by the name of the DTD.
    assert re.fullmatch(
        rb'<!DOCTYPE population SYSTEM ".*/population_v6.dtd">', text.split(b"\n")[1]
    )
    root = ElementTree.fromstring(text)
    assert root.tag == "population"
    for element in root.iter():
        children, required, optional = RULES[element.tag]
        assert re.fullmatch(children, "".join(f"{child.tag} " for child in element))
        assert required <= element.attrib.keys() <= required | optional
        assert element.tag == "attribute" or not (element.text or "").strip()
        assert not (element.tail or "").strip()
    ids = [person.get("id") for person in root.iter("person")]
    assert len(set(ids)) == len(ids)
    for plan in root.iter("plan"):
        _check_day(plan)
    if dtd := os.environ.get("TICODM_MATSIM_DTD"):
        command = ["xmllint", "--noout", "--nonet", "--dtdvalid", dtd, "-"]
        # Without its DOCTYPE, the file points xmllint at no address.
        subprocess.run(command, input=re.sub(rb"<!DOCTYPE.*", b"", text, count=1), check=True)
    return root


def _check_day(plan):
    assert plan.get("selected") == "yes"
    assert {leg.get("mode") for leg in plan[1::2]} <= ROUTED
    assert all(math.isfinite(float(place.get(axis))) for place in plan[::2] for axis in "xy")
    times = [activity.get("end_time") for activity in plan[:-1:2]]
    assert all(re.fullmatch(r"\d\d:[0-5]\d:[0-5]\d", time) for time in times)
    assert times == sorted(times)


def counted_persons(path, ends=("home", "work")):
    """The persons by segment, leg mode, home zone and work zone."""
    counts = Counter()
    for person in valid_population(path).iter("person"):
        facts = {each.get("name"): each.text for each in person.iter("attribute")}
        (mode,) = {leg.get("mode") for leg in person.iter("leg")}
        counts[facts.get("segment"), mode, *(facts[f"{end}_zone"] for end in ends)] += 1
    return counts


def drawn_persons(run, legs, draw=0):
    """The same from a run, given each segment's leg mode. A run without any has the one, None."""
    return {
        (name, leg, *pair): trips
        for name, leg in legs.items()
        for pair, trips in (run.segment(name) if name else run).draw(draw).stack().items()
        if trips
    }
