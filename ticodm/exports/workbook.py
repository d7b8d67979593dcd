"""The workbook of a run's validation: which sheets it has, and what their columns are called."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.exports.sheets import Block, Column, write_workbook
from ticodm.models.sampler import LINK_FLOW, TURN_FLOW
from ticodm.network.links import PlacedCounts
from ticodm.posterior.links import link_frame_with_changes, road_time_frame, turn_frame
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.validation import (
    ABOUT_CRITERIA,
    ABOUT_GEH,
    ABOUT_ROAD_TIMES,
    ABOUT_SCORES,
    ABOUT_SCREENLINES,
    ABOUT_USES,
    BaseChange,
    base_change,
    count_frame,
    has_fitted_link_errors,
    has_road_classes,
    score_frame,
    screenline_frame,
)

_WHOLE, _TENTHS, _HUNDREDTHS, _THOUSANDTHS = "#,##0", "#,##0.0", "#,##0.00", "#,##0.000"
_SHARE, _CHANGE = "0.0%", "+0.0%;-0.0%;0.0%"
_WHOLE_CHANGE = "+#,##0;-#,##0;0"
_COLUMNS = {
    # Counts
    "name": Column("Name"),
    "use": Column("Use"),
    "kind": Column("Kind"),
    "layer": Column("Period and class"),
    "road_class": Column("Class of road"),
    "station": Column("Station"),
    "screenline": Column("Screenline"),
    "link_ids": Column("Links"),
    "count": Column("Counted", _WHOLE),
    "error": Column("Counting error", _WHOLE),
    "assigned": Column("Assigned", _WHOLE),
    "lower": Column("90% lower", _WHOLE),
    "upper": Column("90% upper", _WHOLE),
    "geh": Column("GEH", _TENTHS),
    "before": Column("Before any count", _WHOLE),
    "held_out": Column("Station left out", _WHOLE),
    "status": Column("Doubt"),
    # Their scores
    "volume": Column("Counted vehicles"),
    "counts": Column("Counts", _WHOLE),
    "bias": Column("Bias", _CHANGE),
    "rmse": Column("RMSE", _SHARE),
    "geh_under_5": Column("GEH under 5", _SHARE),
    "geh_under_10": Column("GEH under 10", _SHARE),
    "coverage": Column("In 90% interval", _SHARE),
    "gap": Column("Gap", _CHANGE),
    "is_met": Column("Met"),
    "flaw": Column("Not judged"),
    # Changes from the base
    "measure": Column("Measure"),
    "base": Column("Base", _HUNDREDTHS),
    "table": Column("This table", _HUNDREDTHS),
    "change": Column("Change", _CHANGE),
    "criterion": Column("Criterion"),
    "value": Column("Here", _THOUSANDTHS),
    "scaled": Column("Scaled", _THOUSANDTHS),
    "from_sector": Column("From sector"),
    "to_sector": Column("To sector"),
    "scaled_change": Column("Scaled change", _CHANGE),
    # Road times, links and turns
    "what": Column("What"),
    "coded_time": Column("Coded time", _HUNDREDTHS),
    "learned_time": Column("Learned time", _HUNDREDTHS),
    "ratio": Column("Ratio", _HUNDREDTHS),
    "link_id": Column("Link"),
    "from_node": Column("From node"),
    "via_node": Column("Via node"),
    "to_node": Column("To node"),
    "mean": Column("Flow", _WHOLE),
    "flow_change": Column("Change", _WHOLE_CHANGE),  # in vehicles, whereas `change` is a share
    "change_lower": Column("Change, 90% lower", _WHOLE_CHANGE),
    "change_upper": Column("Change, 90% upper", _WHOLE_CHANGE),
}
_DOUBTS = {"used": "", "outlier": "outlier", "unused": "no route"}  # by status


def write_validation(posterior: StoredRun, path: Path) -> list[str]:
    """Write a run's validation and link flows as a workbook. Returns the titles of its sheets."""
    counts = count_frame(posterior)
    sheets = {"Summary": list(_summary(posterior, counts))}
    problem = posterior.problem
    observed = problem.observation(TrafficCounts)
    if observed and counts is not None:
        sheets |= _count_sheets(counts, observed.placed)
    change = problem.observation(BaseTable) and base_change(problem, posterior.cell_means())
    if change:
        sheets["Changes from the base"] = list(_base_blocks(change))
    if LINK_FLOW in posterior.names:
        road_times = road_time_frame(posterior)
        if len(road_times):
            sheets["Road times"] = [road_times, ABOUT_ROAD_TIMES]
        links = link_frame_with_changes(posterior)
        sheets["Links"] = [links.rename(columns={"change": "flow_change"})]
    if TURN_FLOW in posterior.names:
        sheets["Turns"] = [turn_frame(posterior)]
    write_workbook(sheets, _COLUMNS, path)
    return list(sheets)


def _summary(posterior: StoredRun, counts: pd.DataFrame | None) -> Iterator[Block]:
    """What the run is, its scores against any `count_frame`, and its warnings and notes."""
    summary = posterior.summary
    held = f"the mean of {posterior.draws:,} draws" if posterior.draws else "the expected table"
    yield (
        f"The run {posterior.folder.resolve().name} has {summary['trips']:,.0f} trips from "
        f"{summary['origins']:,} origins to {summary['destinations']:,} destinations. These "
        f"figures are of {held}, from the {summary['model']} model."
    )
    if counts is None:
        yield "The run was fitted to no traffic counts, so none is scored here."
    else:
        yield score_frame(counts)
        yield from (ABOUT_USES, ABOUT_SCORES, ABOUT_GEH, ABOUT_CRITERIA)
        yield (
            '"Station left out" is an estimate by algebra from the other calibration counts, and '
            f'is no validation. A screenline is "Met" if it is within 5%. {ABOUT_SCREENLINES}'
        )
    if has_fitted_link_errors(posterior):
        yield (
            "An earlier release made this run, and moved the flows of the sheet Links towards the "
            "counts. The other sheets are of the assigned table."
        )
    warnings = summary["warnings"]
    yield from (f"Warning: {warning}" for warning in warnings)
    yield from (f"Note: {note}" for note in summary["notes"] if note not in warnings)


def _count_sheets(counts: pd.DataFrame, placed: PlacedCounts) -> dict[str, list[Block]]:
    """The sheets of the `count_frame` of `placed`: its rows, its scores, and any screenlines."""
    listed = counts.drop(columns=["mean", "held_out_error"]).replace({"status": _DOUBTS})
    frames = {"Counts": listed, "By volume": score_frame(counts, "volume")}
    if has_road_classes(counts):
        frames["By class"] = score_frame(counts, "road_class")
    if "layer" in counts:
        frames["By period and class"] = score_frame(counts, "layer")
    frames["Screenlines"] = screenline_frame(counts, placed)
    return {title: [frame] for title, frame in frames.items() if len(frame)}


def _base_blocks(change: BaseChange) -> Iterator[Block]:
    """The tables of the changes from the base, and the notes that explain them."""
    yield from (
        frame for frame in (change.levels, change.regressions, change.sectors) if len(frame)
    )
    yield " ".join(change.notes)
    yield "A scaled figure has the base scaled to this table's total, and is not judged."
    if change.centres:
        centres = "; ".join(f"{name}, zone {zone}" for name, zone in change.centres.items())
        yield (
            "Trips between sectors should change by 5% at most. Each sector holds the zones that "
            f"are nearest to its centre: {centres}."
        )
    yield ABOUT_CRITERIA
