"""Who may use the links and movements of a GMNS network, by their allowed_uses."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.tabular.headed import Headed
from ticodm.network.gmns_tables import GmnsTables
from ticodm.network.links import Uses
from ticodm.network.reading import NetworkReading
from ticodm.network.uses import EVERY_USE, listed_uses, open_to_any, uses_of
from ticodm.support.arrays import Ints, Mask
from ticodm.support.vehicles import GOODS, vehicle_kind

# The words and letters of allowed_uses that open a link to each mode.
_USES = {
    "drive": {"auto", "car", "sov", "drive", "mv", "vehicle", "c", "a"},
    "cycle": {"bike", "bicycle", "cycle", "b"},
    "walk": {"walk", "ped", "pedestrian", "foot", "p", "w"},
}
_OTHER_USES = {"all", "bus", "truck", "hov", "transit", "rail"}
_USUAL_LETTERS = set("acbpwt")  # those of `_USES`, and t for transit or trucks


class AllowedUses:
    """What the cells of allowed_uses mean for one mode, by the network's own tables of uses."""

    def __init__(self, tables: GmnsTables, links: Headed, reading: NetworkReading) -> None:
        """Read use_group.csv, and use_definition.csv, in which AequilibraE gives each a letter."""
        groups = tables.table("use_group", "use_group", "uses")
        definitions = tables.table("use_definition")
        members = {}
        if groups is not None:
            members = dict(zip(groups.words("use_group"), groups.words("uses"), strict=True))
        self._groups = {name: _listed(uses) for name, uses in members.items()}
        self._reading = reading
        self._wanted = _USES[reading.mode] | {EVERY_USE}
        for _ in members:  # a group may hold groups
            self._wanted |= {name for name, uses in members.items() if self._wanted & _listed(uses)}
        self.known = set(members).union(_OTHER_USES, *_USES.values())
        self.known |= _names_of_classes(links, reading.classes)
        self._defined: list[str] = []
        self._by_letter: dict[str, str] = {}
        if definitions is not None:
            names = definitions.words("use")
            letters = definitions.cells("mode_id").tolist()
            # If the mode's name is not understood, as Pkw is not, it is known by its letter.
            is_named = not self._wanted.isdisjoint(names)
            self._by_letter = {
                letter: name if is_named or name in self.known else letter
                for letter, name in zip(letters, names, strict=True)
                if letter
            }
            self.known |= {*names, *self._by_letter}
            self._defined = list(filter(None, names))

    def listed(self, table: Headed) -> tuple[Ints, list[set[str]]]:
        """The distinct sets of uses in a table's allowed_uses, after the set of each row."""
        codes, cells = pd.factorize(table.cells("allowed_uses").astype(object))
        names = {name for name in self.known if len(name) > 1}
        in_letters = _strings_of_letters([cell.lower() for cell in cells], names)

        def uses_in(cell: str) -> set[str]:
            if cell.lower() not in names and set(cell) <= self._by_letter.keys():
                return {self._by_letter[letter] for letter in cell}
            return set(cell.lower()) if cell.lower() in in_letters else _listed(cell.lower())

        return codes, list(map(uses_in, cells))

    def allow(self, table: Headed) -> Mask:
        """Which links or movements are open to the mode. A blank allows every mode."""
        codes, uses = self.listed(table)
        return np.array([not listed or bool(listed & self._wanted) for listed in uses], bool)[codes]

    def by_class(self, table: Headed) -> Uses:
        """Which links or movements each use has, with every group standing for its members."""
        codes, lists = self.listed(table)
        lists = [self._with_members(listed or {EVERY_USE}) for listed in lists]
        is_for_cars = self.allow(table)
        has_letter = np.array(["t" in listed for listed in lists], bool)[codes]
        if has_letter.any() and self._is_t_for_trucks(has_letter[is_for_cars]):
            lists = [listed | {"truck"} if "t" in listed else listed for listed in lists]
        return listed_uses(codes, lists, is_for_cars, self._defined)

    def _with_members(self, uses: set[str]) -> set[str]:
        """The uses, and the members of the groups among them."""
        for _ in self._groups:  # a group may hold groups
            uses = uses.union(*(self._groups.get(name, ()) for name in uses))
        return uses

    def _is_t_for_trucks(self, has_letter: Mask) -> bool:
        """Whether an undefined t means trucks, which most of the cars' links allow, or transit."""
        is_common = bool(2 * has_letter.sum() > len(has_letter))
        if any(vehicle_kind(name) in GOODS for name in self._reading.classes):
            meaning = "trucks, as most" if is_common else "transit and not trucks, as few"
            self._reading.remark(
                f"the letter t in allowed_uses is read as {meaning} of the cars' links have it. "
                "To settle that, give each use its mode_id in use_definition.csv"
            )
        return is_common


def _names_of_classes(links: Headed, segments: Collection[str]) -> set[str]:
    """The words in allowed_uses that name goods vehicles, or a use of one of these segments."""
    words = set().union(*map(_listed, set(links.words("allowed_uses"))))
    words = {word for word in words if not set(word) <= _USUAL_LETTERS}
    of_segments = {use for segment in segments for use in uses_of(segment, words)}
    return of_segments | {word for word in words if vehicle_kind(word) in GOODS}


def _listed(cell: str) -> set[str]:
    """The words of a list of uses, however it is punctuated."""
    return set(re.findall(r"[^\s,;|/'\"\[\]]+", cell))


def _strings_of_letters(cells: list[str], names: set[str]) -> set[str]:
    """The cells that give each use by one letter, as `cpb` does, and are not a word, like `tram`.

    A column that has any of the `names` of uses is in words. In another, a cell is in letters if it
    could be no word, or if it has only the usual letters and those of such cells.
    """
    if any(_listed(cell) & names for cell in cells):
        return set()
    candidates = [cell for cell in cells if cell.isalpha() and len(set(cell)) == len(cell)]
    no_words = [
        cell
        for cell in candidates
        if len(cell) < 3 or not set(cell) & set("aeiouy") or list(cell) == sorted(cell)
    ]
    alphabet = _USUAL_LETTERS.union(*no_words)
    return {cell for cell in candidates if set(cell) <= alphabet}


def open_rows(
    links: Headed, link_ids: NDArray[Any], uses: AllowedUses, reading: NetworkReading
) -> tuple[Mask, Uses | None]:
    """Which rows are open to the mode or to a class of vehicle, and any uses of a drive network.

    The other rows are entered as left out.
    """
    is_open = uses.allow(links)
    if len(links) and not is_open.any():
        raise InputError(
            f"{reading.source}: allowed_uses opens no link to the mode {reading.mode}. "
            "Write auto, bike or walk there, or leave it blank for all."
        )
    by_class = None
    if reading.mode == "drive" and links.has_values("allowed_uses"):
        by_class = uses.by_class(links)
        is_open = open_to_any(reading.classes, by_class, is_open)
    codes, listed = uses.listed(links)
    strange = [{use for use in each if len(use) > 1} - uses.known for each in listed]
    is_strange = ~is_open & np.array([bool(words) for words in strange], bool)[codes]
    words = sorted(set().union(*(strange[code] for code in np.unique(codes[is_strange]))))
    closed = f"links that are closed to the mode {reading.mode}"
    reading.leave_out(closed, link_ids[~is_open & ~is_strange])
    reading.leave_out(
        f"links for uses that are not known, namely {list_some(words)}",
        link_ids[is_strange],
        "Write auto, bike or walk for those modes, and list any other use in use_definition.csv",
    )
    return is_open, by_class
