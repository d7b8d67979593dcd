"""The places and years that each version of LODES has flows and workplace files for."""

LAST_OF_LODES_7 = 2019
# LODES 7 lacks these, and LODES 8 has them.
ONLY_IN_LODES_8 = {("ar", 2019), ("ms", 2019)}
# Connecticut's counties since 2022, which only LODES 8 has.
PLANNING_REGIONS = tuple(f"091{k}0" for k in range(1, 10))
# The Bureau fills gaps when it can, so these years explain a missing file and forbid nothing.
_FIRST, _LAST = 2002, 2024
_LATE_STARTS = {"ar": 2003, "az": 2004, "dc": 2010, "ma": 2011, "ms": 2004, "nh": 2003}
_EARLY_ENDS = {"ak": 2016, "mi": 2021}


def years_advice(state: str, year: int) -> str:
    """What to do when the Bureau has no file of this year for the state with this postal code."""
    first, last = _LATE_STARTS.get(state, _FIRST), _EARLY_ENDS.get(state, _LAST)
    known = f"{state.upper()} is known to have LODES files for {first} to {last}"
    if first <= year <= last:
        return f"{known}, but the server lacks this one. Set `year` to another of those."
    return f"{known}, and not for {year}. Set `year` to one of those."
