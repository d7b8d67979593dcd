"""The counts against the fitted flows, and against those expected without them."""

from typing import Any

import numpy as np
import pandas as pd

from ticodm.posterior.links import geh
from ticodm.report.axes import Axes
from ticodm.report.findings import Finding

GOOD_GEH = 5
_MOST_ROWS = 2000
_INTERVAL = 1.645  # standard deviations each side of a 90% interval
_LEAST_HELD, _MOST_ERROR, _FEWEST_CHECKS = 0.8, 0.4, 20  # for the verdict to be a good one
# The columns of `count_frame` that are set beside the counts.
_ESTIMATES = {
    "before": "Before any count",
    "held_out": "With its station left out",
    "assigned": "The fitted table, assigned",
    "mean": "Fitted, with the routes' error",
}


def count_fit(counts: pd.DataFrame) -> dict[str, Any]:
    """From `count_frame`. The counts that no route passes are named, and are in no score."""
    used = counts[counts["status"] != "unused"]
    scores = {column: _score(used, column) | {"name": name} for column, name in _ESTIMATES.items()}
    is_held = (used["held_out"] - used["count"]).abs() <= _INTERVAL * used["held_out_error"]
    top = 1.05 * np.nanmax(used[["count", *_ESTIMATES]].to_numpy(), initial=1)
    lines = counts[counts["screenline"] != ""].groupby("screenline", sort=False)
    totals = lines[["count", "mean", "held_out"]].sum(skipna=False).assign(size=lines.size())
    return {
        "size": len(counts),
        "scores": scores,
        "outliers": int((counts["status"] == "outlier").sum()),
        "checked": len(used),
        "held": is_held.mean(),
        "axes": Axes(top, top),
        "points": _records(used),
        "rows": _records(counts.nlargest(_MOST_ROWS, "geh")),
        "doubts": _records(
            counts[counts["status"] != "used"].sort_values("status").head(_MOST_ROWS)
        ),
        "screenlines": _records(totals.reset_index()),
    }


def verdict(fit: dict[str, Any]) -> Finding:
    """For the top of the page."""
    before, after = (fit["scores"][key]["of_rest"] for key in ("before", "held_out"))
    text = (
        f"Left out in turn, the counts{' that are no outliers' * bool(fit['outliers'])} are "
        f"predicted with an error of {after:.0%} of their mean. Before any count, it was "
        f"{before:.0%}."
    )
    if fit["checked"] < _FEWEST_CHECKS:
        return Finding("caution", "Checked against few counts", text)
    text += f" The 90% intervals hold {fit['held']:.0%} of all the counts."
    is_good = fit["held"] >= _LEAST_HELD and after <= _MOST_ERROR
    return Finding("good" if is_good else "caution", "Checked against the counts", text)


def _score(counts: pd.DataFrame, column: str) -> dict[str, Any]:
    def error(rows: pd.DataFrame) -> float:
        return np.sqrt(((rows[column] - rows["count"]) ** 2).mean()) / (rows["count"].mean() or 1)

    return {
        "error": error(counts),
        "of_rest": error(counts[counts["status"] == "used"]),
        "good": np.mean(geh(counts[column].to_numpy(), counts["count"].to_numpy()) < GOOD_GEH),
    }


def _records(frame: pd.DataFrame) -> list[Any]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")
