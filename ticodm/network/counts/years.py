"""Which counts are superseded by those of a later year."""

import pandas as pd

_ONE_SURVEY = pd.Timedelta(days=31)  # it may run over the new year


def is_outdated(rows: pd.DataFrame, places: pd.Series) -> pd.Series:
    """Whether each row's place was counted in a later year."""
    counted = rows[["year", "date"]].where(rows["is_counted"], axis=0)
    latest = counted.groupby(places).transform("max")
    is_recent = (latest["date"] - rows["date"] <= _ONE_SURVEY) & (
        rows["date"].dt.year < latest["date"].dt.year
    )
    return (rows["year"] < latest["year"]) & ~is_recent
