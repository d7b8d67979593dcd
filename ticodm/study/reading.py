"""Reading a city's raw counts and flows, at the levels of its table."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.census.lodes import (
    HOME,
    WORK,
    Zoning,
    block_headings,
    county_zones,
    read_crosswalk,
    read_trip_ends,
    state_zoning,
)
from ticodm.census.ons import read_flows, read_jobs
from ticodm.census.ons_lookup import read_lookup
from ticodm.census.zone_changes import carried
from ticodm.errors import InputError
from ticodm.files.columns import choice_of
from ticodm.inputs.readers import read_input
from ticodm.problem.totals import rounded_pairs
from ticodm.study.config.area import Area

AREA = "the city's area"
_ENDS = {"origins": HOME, "destinations": WORK, "jobs": WORK}
_KEYS = {
    "--segment-mode NAME=MODE": "`segment_mode: {NAME: MODE}`",
    "--balance ": "balance: ",
    "--balance": "`balance`",
    "--open": "`open: true`",
    "--area": "`surroundings: true`",
    "--residents": "`residents`",
    "--jobs": "`jobs`",
}


class Reading:
    """The settings that say how a city's files are read, and the zones that its area selects."""

    def __init__(
        self, area: Area, lookup: Path | None, columns: Mapping[str, Any] | None, round: bool
    ) -> None:
        self._area, self._columns, self._round = area, columns, round
        self.zoning: Zoning | None = None  # of a county's state, whose lookup is its crosswalk
        if area.county and area.level and lookup is not None:
            self.zoning, lookup = state_zoning(read_crosswalk(lookup), area.level), None
        self.lookup = None if lookup is None else read_lookup(lookup, year=area.census)
        self.levels = {
            "origin_level": area.origin_level,
            "destination_level": area.destination_level,
        }
        self.origins = area.zones(self.lookup, area.origin_level)
        self.destinations = area.zones(self.lookup, area.destination_level)
        if self.zoning is not None:
            self.origins = self.destinations = county_zones(self.zoning, area.county)

    def input(self, role: str, path: Path | None) -> Any:
        """A file as `build_problem` takes it. Counts by zone are summed to their side's level."""
        if path is not None and self.zoning and role in _ENDS and block_headings(path):
            return self.trip_ends(role, path, is_open=role == "jobs")
        if path is None or self.lookup is None or role not in ("origins", "destinations", "jobs"):
            return read_input(role, path, self._columns, round=self._round)
        level = self._area.origin_level if role == "origins" else self._area.destination_level
        return self._counts(role, path, lookup=self.lookup, level=level)

    def trip_ends(
        self, role: str, path: Path, *, aux: Path | None = None, is_open: bool = False
    ) -> pd.Series:
        """A county's LODES file, summed to the zones of its state."""
        assert self.zoning is not None
        choice = choice_of(role, self._columns)
        return read_trip_ends(path, _ENDS[role], self.zoning, choice, aux=aux, is_open=is_open)

    def jobs(self, path: Path, zone_changes: Path | None) -> pd.Series:
        """With `zone_changes`, those nearest in time to the census, carried to its zones."""
        if zone_changes is None:
            return self.input("jobs", path)
        return carried(self._counts("jobs", path, year=self._area.census), zone_changes)

    def flows(self, path: Path, *, is_cut: bool) -> pd.DataFrame:
        """The pairs of a true table: those inside the area, or all."""
        pairs = read_flows(
            path,
            origins=self.origins if is_cut else None,
            destinations=self.destinations if is_cut else None,
            lookup=self.lookup,
            column=choice_of("flows", self._columns),
            whole=not self._round,
            **self.levels,
        )
        return rounded_pairs(pairs, "flows") if self._round else pairs

    def _counts(self, role: str, path: Path, **options: Any) -> pd.Series:
        column = choice_of(role, self._columns)
        return read_jobs(path, column=column, whole=not self._round, **options)


@contextmanager
def in_city_terms() -> Iterator[None]:
    """Name a city's keys where a refusal names the command's options."""
    try:
        yield
    except InputError as error:
        message = str(error)
        for option, key in _KEYS.items():
            message = message.replace(option, key)
        raise InputError(message) from None
