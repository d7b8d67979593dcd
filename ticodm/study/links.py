"""A city's network of links, as a file that one step leaves for the next.

It is apart from the other intermediate files because it is stored as a problem is. A step
runs again when any module that it imports changes, and routing should not follow the model's code.
"""

from pathlib import Path

from ticodm.files.provenance import Provenance
from ticodm.network.reading import ReadNetwork
from ticodm.posterior.problem_format import load_record, save_record


def save_with_provenance(read: ReadNetwork, path: Path) -> None:
    """Write a network as NetCDF, with all that its reader reported."""
    provenance, record, used = read
    save_record(record, provenance.to_dict() | {"used": used}, path)


def load_links(path: Path) -> ReadNetwork:
    """The network that `save_with_provenance` wrote."""
    network, facts = load_record(path)
    return ReadNetwork(Provenance.from_dict(facts), network, facts["used"])
