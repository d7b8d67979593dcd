"""The rows of a table of pairs as its file has them, and their checks on the way to `Pairs`.

Every layout and format is read into `PairRows`. Until `to_pairs`, a pair may be repeated, and an
end may be a census code for something that is no place.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import PEOPLE, Omission, Provenance, omission
from ticodm.files.values import ENDS, OR_ROUND, Pairs, SampleSize, check_counts
from ticodm.support.arrays import Floats, Ints

# Counts are whole numbers of trips, and amounts are trips that may be fractional. A sample is
# counts too, but may have a row for each trip, and weights.
Kind: TypeAlias = Literal["counts", "amounts", "costs", "sample"]

AS_BASE = "A survey counts sampled trips: give an expanded or modelled table as --base"

# Census workplace codes that are not places on the map, and what each stands for.
_NOT_PLACES = {
    "OD0000001": "mainly at or from home",
    "OD0000002": "offshore",
    "OD0000003": "no fixed place",
    "OD0000004": "abroad",
    "S92000003": "Scotland",
    "N92000002": "Northern Ireland",
    # Nomis exports can give names in place of codes.
    "Mainly work at or from home": "not a place",
    "Offshore installation": "not a place",
    "No fixed place": "not a place",
    "Outside UK": "not a place",
}
# Only a census file gives these numbers a meaning; elsewhere they could be ids.
_NOT_PLACES_2021 = {"-8": "does not apply", "888888888": "offshore", "999999999": "abroad"}
# The values of Census 2021's place-of-work indicator.
_COMMUTES = "3"
_NOT_COMMUTES = {"1": "at home or no fixed place", "2": "offshore or abroad"}


@dataclass(frozen=True, eq=False)
class PairRows:
    """The rows of a long table or the cells of a matrix, without their totals.

    `frame` is indexed by line of the file, or by 0 where there is none. It has the columns origin,
    destination and value. Census 2021 adds `indicator`, and a weighted sample adds `records` (its
    unweighted trips) and `squares` (the sum of their squared weights).
    """

    provenance: Provenance
    frame: pd.DataFrame
    is_matrix: bool = False  # so no pair is repeated
    blank: str | None = None  # the first blank cell of a matrix of trips
    gap: str | None = None  # the first of those that is not in a wholly blank row
    supposed_totals: pd.DataFrame | None = None  # pairs left out as totals, in case one is a zone

    @classmethod
    def from_matrix(
        cls,
        provenance: Provenance,
        matrix: Floats,
        origins: Sequence[str] | pd.Index,
        destinations: Sequence[str] | pd.Index,
        kind: Kind,
        lines: Ints | int = 0,
    ) -> "PairRows":
        """The checked cells of an (origin, destination) matrix, to which `lines` broadcasts.

        Blank cells are left out, unless they are costs.
        """
        is_blank = np.isnan(matrix) & (kind != "costs")
        cell_lines = np.broadcast_to(lines, matrix.shape)
        i, j = np.nonzero(~is_blank)
        ends = {"origin": pd.Index(origins).take(i), "destination": pd.Index(destinations).take(j)}
        frame = pd.DataFrame({**ends, "value": matrix[~is_blank]}).set_axis(cell_lines[~is_blank])

        def name_of_first(cells: np.ndarray) -> str | None:
            """The line and zones of the first cell in this mask, or None if it has none."""
            if not cells.any():
                return None
            row, column = np.argwhere(cells)[0]
            line = f"line {cell_lines[row, column]}" if cell_lines[row, column] else "a cell"
            return f"{line} ({origins[row]} to {destinations[column]})"

        return cls(
            provenance,
            checked_trips(frame, provenance.source, kind),
            is_matrix=True,
            blank=name_of_first(is_blank),
            gap=name_of_first(is_blank & ~is_blank.all(1, keepdims=True)),
        )

    def with_zones(self, zones: set[str]) -> "PairRows":
        """These rows, with their supposed totals put back if those are among `zones`."""
        if self.supposed_totals is None:
            return self
        provenance = self.provenance.without_guess_of_totals(zones, self.supposed_totals["value"])
        if provenance is None:
            return self
        frame = pd.concat([self.frame, self.supposed_totals], ignore_index=True)
        return replace(self, provenance=provenance, frame=frame, supposed_totals=None)

    def to_pairs(self, kind: Kind, choice: Choice) -> Pairs:
        """Each pair of places once. A repeat is summed for a survey or a base, or else refused."""
        frame = self.frame
        provenance = self.provenance
        if kind != "costs":
            frame, placeless = drop_non_places(frame)
            provenance = provenance.extended(omissions=placeless)
        sample_size = _sample_size(frame, provenance.source) if "squares" in frame else None
        if not self.is_matrix and not may_repeat(kind, choice):
            check_repeats(frame, provenance.source)
        elif not self.is_matrix and frame.duplicated(ENDS).any():
            sums = summed_by_pair(frame)
            name = Path(provenance.source).name
            note = f"The {len(frame):,} rows of {name} are summed to {len(sums):,} pairs of zones."
            provenance = provenance.extended(notes=[note])
            frame = sums
        return replace(
            Pairs.from_frame(provenance, frame),
            blank=self.blank,
            sample_size=sample_size,
            supposed_totals=self.supposed_totals,
        )


def may_repeat(kind: Kind, choice: Choice) -> bool:
    """Whether a pair may have several rows in this input, one for each trip, mode or period."""
    return kind == "sample" or (kind, choice.input) == ("amounts", "base")


def summed_by_pair(frame: pd.DataFrame) -> pd.DataFrame:
    """Origin, destination and the sum of the values, with pairs in order of appearance."""
    return frame.groupby(ENDS, as_index=False, sort=False, observed=True)[["value"]].sum()


def trips_in(values: Floats) -> float:
    """The sum of the values that are not blank."""
    return float(np.sum(values, where=~np.isnan(values), dtype=float))


def checked_trips(frame: pd.DataFrame, source: str, kind: Kind) -> pd.DataFrame:
    """The rows, after refusing any value that cannot be trips. Whole counts become integers."""
    whole = kind in ("counts", "sample") and "squares" not in frame
    if kind != "costs":
        check_counts(
            frame["value"].to_numpy(),
            lambda k: row_place(frame, k, source),
            whole=whole,
            advice=AS_BASE if kind == "sample" else OR_ROUND,
        )
    return frame.astype({"value": np.int64}) if whole else frame


def check_repeats(frame: pd.DataFrame, source: str) -> None:
    """Refuse a pair that is listed twice, and name its lines, which are the frame's index."""
    is_repeat = frame.duplicated(ENDS)
    if is_repeat.any():
        origin, destination = frame.loc[is_repeat, ENDS].iloc[0]
        lines = frame.index[(frame["origin"] == origin) & (frame["destination"] == destination)]
        where = f", on lines {list_some(lines)}" if lines.any() else ""
        raise InputError(
            f"{source}: the pair {origin} to {destination} is repeated{where}. Give each pair "
            "once: if its rows are trips by mode or period, add them up."
        )


def line_place(source: str, line: int) -> str:
    """A file and its line, to start a message with. Line 0 stands for none."""
    return f"{source}, line {line}" if line else source


def row_place(frame: pd.DataFrame, row: int, source: str) -> str:
    """The file, line and pair of a row, to start a message with."""
    origin, destination = frame[ENDS].iloc[row]
    return f"{line_place(source, frame.index[row])} ({origin} to {destination})"


def non_places(origins: pd.Series | pd.Index, *, is_census: bool = False) -> dict[str, str]:
    """The codes that are no places in a table with these origins, and what each stands for."""
    is_census = is_census or any(re.fullmatch(r"[EW]\d{8}", zone) for zone in origins.array[:50])
    return _NOT_PLACES | (_NOT_PLACES_2021 if is_census else {})


def drop_non_places(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Omission]]:
    """The rows with a place at both ends, and the people of the other rows by their census code."""
    meanings = non_places(frame["origin"], is_census="indicator" in frame)
    omissions = []
    for end in ("destination", "origin"):
        is_placeless = frame[end].isin(list(meanings))
        if is_placeless.any():
            for code, people in _sums_by(frame[is_placeless], end):
                what = f"people with no zone ({meanings[code]})"
                omissions.append(omission(what, [code], people, unit=PEOPLE))
            frame = frame[~is_placeless]
    if "indicator" not in frame:
        return frame, omissions
    is_commute = frame["indicator"] == _COMMUTES
    for code, people in _sums_by(frame[~is_commute], "indicator"):
        what = f"people with no zone ({_NOT_COMMUTES.get(code, 'not a commute')})"
        omissions.append(omission(what, [f"place-of-work indicator {code}"], people, unit=PEOPLE))
    return frame[is_commute].drop(columns="indicator"), omissions


def _sums_by(frame: pd.DataFrame, column: str) -> list[tuple[str, float]]:
    """Each label of a column, with the sum of its rows' values."""
    return list(frame.groupby(column, observed=True)["value"].sum().items())


def _sample_size(frame: pd.DataFrame, source: str) -> SampleSize:
    """The trips in a weighted sample, and Kish's effective size: (Σ weight)² / Σ weight²."""
    squares = frame["squares"].sum()
    if not squares:
        raise InputError(f"{source} has no trip with a weight above zero. Check it.")
    return SampleSize(int(frame["records"].sum()), float(frame["value"].sum() ** 2 / squares))
