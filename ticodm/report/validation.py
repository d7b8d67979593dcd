"""The page's view of a run's validation: counts, screenlines, road times and the base."""

from typing import Any

import numpy as np
import pandas as pd

from ticodm.evidence.base_table import BaseTable
from ticodm.network.links import PlacedCounts
from ticodm.posterior.links import require_traffic, road_time_frame
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.validation import (
    ABOUT_CRITERIA,
    ABOUT_GEH,
    ABOUT_ROAD_TIMES,
    ABOUT_SCORES,
    ABOUT_SCREENLINES,
    ABOUT_USES,
    LEAST_GOOD_GEH,
    base_change,
    has_road_classes,
    score_frame,
    scores,
    screenline_frame,
)
from ticodm.report.charts import Axes
from ticodm.report.findings import Finding

_MOST_ROWS = 2000  # in a table of counts or of roads
_INTERVAL = 1.645  # standard deviations each side of a 90% interval
# What a good verdict needs of the validation counts.
_FEWEST_CHECKS = 20
_LEAST_COVERAGE = 0.8  # the share of them in their 90% intervals
_MOST_ERROR = 0.4  # their RMSE, as a share of their mean
# The columns of `count_frame` that estimate a calibration count without it.
_ESTIMATES = {"before": "Before any count", "held_out": "With its station left out"}


def count_view(counts: pd.DataFrame, placed: PlacedCounts) -> dict[str, Any]:
    """What page/counts.html.jinja shows of the `count_frame` of `placed`, and its verdict."""
    overall = score_frame(counts)
    screenlines = screenline_frame(counts, placed)
    left_out = _left_out_view(counts)
    top = 1.05 * np.nanmax(counts[["count", "assigned", *_ESTIMATES]].to_numpy(), initial=1)
    doubts = counts[counts["status"] != "used"].sort_values("status", kind="stable")
    return {
        "size": len(counts),
        "overall": _records(overall),
        "by_volume": _records(score_frame(counts, "volume")),
        "by_class": _records(score_frame(counts, "road_class")) if has_road_classes(counts) else [],
        "by_layer": _records(score_frame(counts, "layer")) if "layer" in counts else [],
        "screenlines": _records(screenlines),
        "left_out": left_out,
        "has_intervals": counts["lower"].notna().any(),
        "has_validation": (counts["use"] == "validation").any(),
        "has_turns": (counts["kind"] == "turn").any(),
        "has_outliers": (counts["status"] == "outlier").any(),
        "axes": Axes(top, top),
        "points": _records(counts.sort_values("use", kind="stable")),  # validation counts on top
        "rows": _records(counts.nlargest(_MOST_ROWS, "geh")),
        "doubts": _records(doubts.head(_MOST_ROWS)),
        "least_good_geh": LEAST_GOOD_GEH,
        "about_screenlines": ABOUT_SCREENLINES,
        "about_uses": ABOUT_USES,
        "notes": [ABOUT_SCORES, f"{ABOUT_GEH} {ABOUT_CRITERIA}"],
        "verdict": _verdict(overall, screenlines, left_out),
    }


def _left_out_view(counts: pd.DataFrame) -> dict[str, Any] | None:
    """How well the calibration counts on a route are predicted without them; None if none is.

    `without_outliers` is the RMSE of those that agree with the rest.
    """
    checked = counts.dropna(subset="held_out")
    rest = checked[checked["status"] == "used"]
    if rest.empty:
        return None
    rows = pd.DataFrame(
        scores(checked, flow) | {"name": name, "without_outliers": scores(rest, flow)["rmse"]}
        for flow, name in _ESTIMATES.items()
    )
    misses = (checked["held_out"] - checked["count"]).abs()
    return {
        "size": len(checked),
        "scores": dict(zip(_ESTIMATES, _records(rows), strict=True)),
        "coverage": (misses <= _INTERVAL * checked["held_out_error"]).mean(),
    }


def _verdict(
    overall: pd.DataFrame, screenlines: pd.DataFrame, left_out: dict[str, Any] | None
) -> Finding:
    """The verdict on the counts. Only validation counts can make it good.

    `overall` is from `score_frame`. A screenline that misses, of any use, makes it a caution.
    """
    tests = overall[overall["use"] == "validation"]
    sentences = [_score_sentence(row) for row in _records(overall if tests.empty else tests)]
    judged = screenlines["is_met"].dropna().astype(bool)
    missed = int((~judged).sum())
    if missed:
        sentences.append(f"Screenlines that are not within 5%: {missed} of {len(judged)}.")
    if flawed := len(screenlines) - len(judged):
        sentences.append(f"Screenlines that cannot be judged: {flawed} of {len(screenlines)}.")
    if tests.empty:
        error = left_out and left_out["scores"]["held_out"]["rmse"]
        if error is not None:
            sentences.append(f"With each station left out in turn, the RMSE is about {error:.0%}.")
        sentences.append("`--hold-out 0.2` keeps a fifth of the stations for an independent test.")
        return Finding("caution", "Fitted to the counts, and not validated", " ".join(sentences))
    text = " ".join(sentences)
    if tests["counts"].sum() < _FEWEST_CHECKS:
        return Finding("caution", "Checked against few validation counts", text)
    is_close = (tests["rmse"] <= _MOST_ERROR) & (tests["coverage"] >= _LEAST_COVERAGE)
    is_good = is_close.all() and not missed
    return Finding("good" if is_good else "caution", "Checked against validation counts", text)


def _score_sentence(row: dict[str, Any]) -> str:
    """A row of `score_frame` in words."""
    noun = ("turning " if row["kind"] == "turn" else "") + "count" + "s" * (row["counts"] != 1)
    figures = [f"a GEH under 5 on {row['geh_under_5']:.0%}"]
    if row["rmse"] is not None:
        figures.insert(0, f"an RMSE of {row['rmse']:.0%}")
    text = f"On {row['counts']:,} {row['use']} {noun}, the table has {' and '.join(figures)}."
    if row["use"] == "validation" and row["coverage"] is not None:
        text += f" The 90% intervals hold {row['coverage']:.0%} of them."
    return text


def road_time_view(posterior: StoredRun) -> dict[str, Any] | None:
    """What page/road_times.html.jinja shows, or None if the counts changed no road's time much."""
    roads = road_time_frame(posterior)
    if roads.empty:
        return None
    return {
        "size": len(roads),
        "rows": _records(roads.head(_MOST_ROWS)),
        "unit": require_traffic(posterior).network.time_unit,
        "about": ABOUT_ROAD_TIMES,
    }


def base_change_view(posterior: StoredRun) -> dict[str, Any] | None:
    """What page/base_change.html.jinja shows, or None if the run has no base to compare."""
    problem = posterior.problem
    change = problem.observation(BaseTable) and base_change(problem, posterior.cell_means())
    if not change:
        return None
    return change._asdict() | {
        "levels": _records(change.levels),
        "regressions": _records(change.regressions),
        "sectors": _records(change.sectors),
        "about_criteria": ABOUT_CRITERIA,
    }


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """A frame's rows as dictionaries for a template, with None for NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")
