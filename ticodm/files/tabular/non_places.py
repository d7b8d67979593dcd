"""Census workplace codes that are not places on the map."""

import re

import pandas as pd

from ticodm.files.omissions import Omission, omission

NOT_PLACES = {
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
_COMMUTES = "3"
_INDICATORS = {"1": "at home or no fixed place", "2": "offshore or abroad"}


def non_places(origins: pd.Series | pd.Index, *, is_census: bool = False) -> dict[str, str]:
    """The codes that are no places in a table with these origins, and what each stands for."""
    is_census = is_census or any(re.fullmatch(r"[EW]\d{8}", zone) for zone in origins.array[:50])
    return NOT_PLACES | (_NOT_PLACES_2021 if is_census else {})


def drop_non_places(flows: pd.DataFrame) -> tuple[pd.DataFrame, list[Omission]]:
    """The trips between places, and the other people by their code."""
    codes, dropped = non_places(flows["origin"], is_census="indicator" in flows), []
    for side in ("destination", "origin"):
        if (is_dropped := flows[side].isin(list(codes))).any():
            for code, people in _sums(flows[is_dropped], side):
                dropped.append(omission(f"people with no zone ({codes[code]})", [code], people))
            flows = flows[~is_dropped]
    if "indicator" not in flows:
        return flows, dropped
    is_dropped = flows["indicator"] != _COMMUTES
    for code, people in _sums(flows[is_dropped], "indicator"):
        what = f"people with no zone ({_INDICATORS.get(code, 'not a commute')})"
        dropped.append(omission(what, [f"place-of-work indicator {code}"], people))
    return flows[~is_dropped].drop(columns="indicator"), dropped


def _sums(flows: pd.DataFrame, column: str) -> list[tuple[str, float]]:
    return list(flows.groupby(column, observed=True)["value"].sum().items())
